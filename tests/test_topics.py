"""Programs branch on `AccuracyWarning.topics`, so it keeps the words of release 0.2."""

import ast
from pathlib import Path

import pytest
import torch
import torchsde

import torchsde_ua

from .support import TAU, Driven, Plain, start

TOPICS = {
    *("adaptive", "adjoint", "amplitude", "audit", "compile", "cost", "dt_min", "f_slow", "finite", "frequency"),
    *("harmonics", "in-place", "kicks", "leap", "logqp", "long_leap", "macro", "memory", "precision", "resolution"),
    *("spikes", "stiff"),
    "numba",  # since release 0.3
    "reference",  # of `convergence_study`
    *("doubt", "switch", "tolerance"),  # of `expectation`
}


def solve(sde, method="ua_rk2", dt=1 / 16, **named):
    return torchsde.sdeint(sde, start(), [0, 1], method=method, dt=dt, **named)


def two_harmonics():
    return Plain(lambda t, y: 0 * y + 1 + torch.cos(400 * t) + torch.cos(1200 * t) / 50, period=TAU / 400)


def mean_at_a_barrier():
    sigma = torch.tensor(1.0, requires_grad=True)
    sde = Plain(lambda t, y: 0 * y, lambda t, y: sigma * (y < 1))
    return torchsde_ua.expectation(sde, torch.zeros(1), [0, 1], atol=0.2)


CAUSES = {
    "adjoint": lambda: (
        torchsde.sdeint_adjoint(Driven("additive"), start(), [0, 1], method="ua_rk2", adjoint_method="euler", dt=1 / 8)
        .sum()
        .backward()
    ),
    "amplitude": lambda: solve(Plain(lambda t, y: -(y**3) + 800 * TAU * torch.cos(1000 * TAU * t)), dt=1 / 32),
    "compile": lambda: solve(Plain(lambda t, y: -y * (1 if y.sum() > 0 else 2)), options={"compile": True}),
    "dt_min": lambda: solve(Driven("additive"), adaptive=True, rtol=0, atol=1e-12, dt_min=0.05),
    "finite": lambda: solve(Plain(lambda t, y: -1 - y.sqrt())),
    "harmonics": lambda: solve(two_harmonics(), options={"harmonics": 1}),
    "harmonics doubt": lambda: torchsde_ua.expectation(
        two_harmonics(), torch.ones(1), [0, 1], atol=0.1, method="ua_rk2", dt=1 / 4, options={"harmonics": 1}
    ),
    "in-place": lambda: solve(Plain(lambda t, y: y.neg_())),
    "stiff": lambda: solve(Plain(lambda t, y: -50 * y - y.sin()), "ua_integral"),
    "switch": mean_at_a_barrier,
    "tolerance": lambda: torchsde_ua.expectation(
        Plain(lambda t, y: y), torch.ones(1), [0, 1], method="ua_rk2", atol=1e-6, max_steps=16
    ),
}


@pytest.mark.parametrize("words", CAUSES)
def test_a_cause_has_its_word(words):
    with pytest.warns(torchsde_ua.AccuracyWarning) as caught:
        CAUSES[words]()
    assert [warning.message.topics for warning in caught] == [tuple(words.split())]


def words_of(node, tree):
    """The strings that an expression can give. One that cannot be followed gives its own source."""
    match node:
        case ast.Constant(value=word):
            return {word}
        case ast.IfExp(body=one, orelse=other):
            return words_of(one, tree) | words_of(other, tree)
        case ast.Name(id=name) if values := list(assigned(name, tree)):
            return set().union(*(words_of(value, tree) for value in values))
    return {ast.unparse(node)}


def assigned(name, tree):
    for node in ast.walk(tree):
        match node:
            case ast.Assign(targets=[ast.Name(id=target)], value=value) if target == name:
                yield value
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
                yield from (value for target, value in zip(targets, values) if ast.unparse(target) == name)


def test_the_source_uses_no_other_word():
    used = set()
    for path in Path(torchsde_ua.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Attribute(attr="add"), args=[topic, *_]) if "report" in ast.unparse(node.func):
                    used |= words_of(topic, tree)
                case ast.FunctionDef(name="_cause"):
                    used |= {x.value.elts[0].value for x in ast.walk(node) if isinstance(x, ast.Return)}
    assert {word for words in CAUSES for word in words.split()} <= used <= TOPICS
