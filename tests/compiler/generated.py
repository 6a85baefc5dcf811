"""Random models, made of the operations, draws, writes and uses of `step` that people write."""

import math
import random

import numpy as np
import torch
import torch.distributions as dist
from torch.nn import functional

import torchsmc

STEPS = 5

# Each is an expression in `u` and `v`, which have a value for each particle, the learnt parameter
# `a`, the step `t` and its input `i`. Each stays within a few units.
OPERATIONS = [
    *("u + v", "u - 0.3 * v", "u * v.tanh()", "u / (1 + v * v)", "-u", "1.5 - u", "a * u + 0.2"),
    *("torch.add(u, v, alpha=0.5)", "torch.addcmul(u, v.tanh(), a, value=0.5)", "u.lerp(v, 0.3)"),
    *("u.sin()", "(3 * u).cos()", "(u.tanh()).tan()", "u.atan()", "torch.atan2(u, v + 9)"),
    *("u.tanh().exp()", "(u.abs() + 0.1).log()", "u.abs().log1p()", "u.tanh().expm1()"),
    *("(u * u + 0.5).sqrt()", "(u * u + 0.5).rsqrt()", "1 / (2 + u.sin())", "u.tanh() ** 3"),
    *("(u.abs() + 0.2) ** 0.7", "1.3 ** u.tanh()", "(u.abs() + 0.5) ** v.tanh()", "u.erf()"),
    *("u.sigmoid()", "F.softplus(u)", "F.logsigmoid(u)", "u.relu()", "F.gelu(u)", "F.elu(u)"),
    *("F.silu(u)", "F.leaky_relu(u, 0.2)", "(u.abs() + 0.5).lgamma()", "torch.hypot(u, v + 9) - 9"),
    *("(0.9 * u.tanh()).asin()", "(0.9 * u.tanh()).acos()", "u.tanh().sinh()", "u.asinh()"),
    *("u.clamp(-0.5, 0.8)", "u.clamp(min=v)", "torch.maximum(u, v)", "torch.minimum(u, a)"),
    *("torch.logaddexp(u, v)", "(u + 0.013).floor()", "(2 * u + 0.013).round()", "u.sign() * v"),
    *("(u + 0.013) % 0.7", "torch.fmod(u + 0.013, 0.7)", "(u.detach() + 0.013) // 0.4 * 0.1"),
    *("torch.where(u > 0.11, v, 0.5)", "u.masked_fill(v < -0.21, 1.0)", "(u > 0.11) * v"),
    *("((u > 0.11) & ~(v > 0.11)).to(u.dtype)", "(2 * u + 0.013).long() * 0.25 + 0 * v"),
    *("(u.double() / 3).to(u.dtype)", "u.detach() * v.tanh()", "(u / 0.7).nan_to_num(0.0)"),
    *("torch.xlogy(u.abs() + 0.1, v.abs() + 0.5).tanh()", "torch.special.ndtr(u)"),
    "pair(u, v).sum(-1)",
    "pair(u, v).softmax(-1)[..., 0]",
    "pair(u, v).logsumexp(-1)",
    "pair(u, v + 0.01).max(-1).values",
    "pair(u, v).cumsum(-1).mean(-1)",
    "pair(u, v + 9).norm(dim=-1) - 9",
    "pair(u, v).flip(-1).roll(1, -1)[..., 1]",
    "pair(u, v).tanh().prod(-1)",
    "pair(u, v + 0.01).sort(-1).values[..., 0]",
    "(pair(u, v) @ MATRIX)[..., 1]",
    "(MATRIX @ pair(u, v)[..., None]).squeeze(-1)[..., 0]",
    "torch.einsum('...i,ij,...j->...', pair(u, v).tanh(), MATRIX, pair(v, u).tanh())",
    "torch.cat([u[..., None], pair(v, u)], -1)[..., [2, 0]].diff(dim=-1)[..., 0]",
    "NET(pair(u, v))[..., 0]",
    "TABLE[(u > 0.11).long() + (v > 0.11).long()]",
    "pair(u, v).gather(-1, (u > 0.11).long()[..., None])[..., 0]",
    "F.one_hot((u > 0.11).long(), 2).to(u.dtype) @ MATRIX[0]",
    "dist.Normal(u, 2.0).log_prob(v.tanh()).tanh()",
    "dist.MultivariateNormal(pair(u, v).tanh(), MATRIX @ MATRIX.T).log_prob(TABLE[:2]) / 9",
]
# `k` and `m` are small whole numbers, of both signs.
INTEGERS = [
    *("k // 3 + k % 3", "torch.fmod(k, 3) - k.div(-2, rounding_mode='trunc')", "k * m % 5"),
    *("(k.to(torch.int8) * 50) / 100", "k.to(torch.uint8) / 200", "-k.to(torch.uint8) / 200"),
    *("(k.short() * 9000 + m.short()) / 30000", "(k.int() * 1103515245 + 12345) % 7", "k / 3"),
    *("(k % 3) ** (m % 3)", "(k % 3 - 1) ** (m % 3 - 2)", "k // (m.abs() + 1)", "k.clamp(-1, 2)"),
    *("pair(k, m).cumsum(-1).prod(-1) % 4", "pair(k, m).to(torch.int8).sum(-1) % 3", "k > 0.5"),
    *("(k + 2**24).float() - 2**24", "(k + 2**40) % 5", "torch.where(k > m, k, 0.5 * v)"),
    *("torch.bucketize(k / 10, KNOTS)", "torch.stack([k, v], -1).mean(-1)", "(k + t) % 4"),
    "(10 ** k.abs().clamp(max=15)).to(u.dtype).log10().floor() / 4",
]
# Each is about a matrix that has no factor, or no inverse, for some of the particles.
REPORTS = [
    "torch.where(torch.linalg.cholesky_ex(square(1, u, u, 1)).info == 0, v, 0.5)",
    "torch.linalg.cholesky_ex(square(u, 0.5, 0.5, v), upper=True).info + 0 * u",
    "torch.linalg.inv_ex(square(1, 2, 2, 4 + (u > 0.11))).info + v",
    "torch.linalg.solve_ex(square(u > 0.11, 0, 0, 1), pair(u, v)[..., None]).info + v",
    "torch.native_layer_norm(pair(u, v + 9), (2,), None, None, 1e-5)[1][..., 0] - 4",
    "torch.native_layer_norm(pair(u, v + 9), (2,), None, None, 1e-5)[2][..., 0]",
]
# Each is valid while `c`, which falls from step to step, is positive for every particle.
FALLIBLE = [
    *("torch.bernoulli(c.clamp(max=1))", "torch.poisson(c)", "torch.normal(u, c)"),
    *("torch.empty_like(u).bernoulli_(c.clamp(max=1))", "torch.poisson(pair(c.abs(), c))[..., 0]"),
    "torch.multinomial(pair(c, 1 + c * c).reshape(-1, 2), 1).reshape(u.shape)",
    *("7 // (c > 0).long()", "7 % (c > 0).int()", "TABLE[9 * (c < 0)]"),
    "pair(u, v).gather(-1, 2 * (c < 0)[..., None])[..., 0]",
    "torch.linalg.cholesky_ex(square(1, 0, 0, c), check_errors=True).L[..., 0, 0]",
    "torch.cholesky_inverse(square(1, 0, 0, c.relu()))[..., 0, 0]",
]
USES = ["u + {}.bool()", "torch.where(u > 99, {}, u)", "u + 0 * {}", "u + ({} > 0.5)"]
TIMED = [
    *("u + (t * t - 3 * t) % 4 / 3", "u + divmod(7 * t, 3)[1] - round(t / 3)", "u * (-1) ** t"),
    *("u + math.floor(0.7 * t) / 3", "u + math.cos(t - 0.3 * math.sin(t - 0.3 * math.sin(t)))"),
    *("u + torch.bucketize(torch.tensor(0.1 * t), KNOTS, right=True)", "u + (0.1 * t < KNOTS[1])"),
    *("u + 1e7 * (1 - math.exp(-1e-7 * TABLE[0]))", "u * math.sqrt(TABLE[2]) + math.sin(i)"),
    *("u + 1e7 * math.log(1 + 1e-7 * math.tanh(i))", "u + math.pow(TABLE[2], t)"),
    *("u + 0.1 * t", "u * math.cos(1.2 * t)", "u + np.sin(t / 3)", "u + TABLE[t]", "u * 2**-t"),
    *("u + TABLE[t % 2 - 1]", "u + (t > 2) * v", "torch.where(t < 3, u, v)", "u + t // 2 * 0.3"),
    *("u + (0.5 if isinstance(t, int) else 0.0)", "u + torch.tensor(t / 7).sin()", "u + i"),
    *("u * math.exp(-t / 4) + abs(t - 3)", "u + torch.full_like(v, t) / 5", "u * i.cos()"),
    "(pair(u, v) @ torch.tensor([[1.0, 0.1 * t], [0.0, 1.0]]))[..., 1]",
    "torch.where(i > 0, u, -v)",
]
WRITES = [
    "k = (u + 0.013).to(torch.int8); k += 126; w = k / 99 + 0 * v",
    "w = u.clone(); w += v; w *= 0.5",
    "w = u * 1.0; early = w.sin(); w = w.clone(); w.mul_(0.3); w = w + early",
    "b = torch.zeros_like(pair(u, v)); b[..., 0] = u; b[..., 1] -= v; w = b.sum(-1)",
    "b = pair(u, v); c = b[..., 0]; b[..., 0] += 0.5; w = c * 0.7",
    "b = pair(u, v); c = b.clone(); b[..., 1:] = 0.25; w = (b + c).mean(-1)",
    "w = u.clone(); w.masked_fill_(v > 0.11, 0.5)",
    "w = u.clone(); w[v > 0.11] = 0.5",
    "w = u + 0; w.clamp_(max=0.4)",
    "c = torch.tensor([1.0, 2.0]); w = u * c[0].clone(); c += i; w = w + c[1] / 4",
]
DRAWS = [
    *("u + torch.randn_like(u)", "u * torch.rand_like(v)", "u + a * torch.randn(u.shape)"),
    *("torch.randn_like(u) - torch.randn_like(u)", "torch.normal(u.detach(), 0.5)"),
    "u + torch.randint_like(u, 3) - torch.randint_like(u, 3)",
    "u + torch.empty_like(u).uniform_(-1, 2) - torch.empty_like(u).exponential_(2.0)",
    "u + torch.bernoulli(torch.full_like(u, 0.4)) - torch.bernoulli(torch.full_like(u, 0.4))",
    "u + torch.poisson(torch.ones_like(u)) - torch.poisson(torch.ones_like(u))",
    "dist.Normal(u, 0.3 + v.sigmoid()).rsample()",
    "dist.Laplace(u, 0.5).rsample()",
    "dist.Uniform(u - 1, u + 0.5).rsample()",
    "dist.LogNormal(u.tanh(), 0.3).rsample()",
    "dist.Cauchy(u, 0.3).rsample().tanh()",
    "dist.Gumbel(u, 0.3).rsample()",
    "dist.Exponential(1 + u.sigmoid()).rsample()",
    "dist.Gamma(0.5 + u.sigmoid(), 2.0).rsample()",
    "dist.Beta(1 + u.sigmoid(), 0.7).sample()",
    "dist.StudentT(5.0, u, 0.3).rsample()",
    "dist.Dirichlet(pair(u, v).sigmoid() + 0.5).sample()[..., 0]",
    "dist.Bernoulli(logits=u).sample()",
    "dist.Poisson(30 * u.sigmoid()).sample() / 20",
    "dist.Binomial(80, u.sigmoid()).sample() / 40",
    "dist.NegativeBinomial(3, 0.6 * u.sigmoid()).sample() / 3",
    "dist.Geometric(0.3 + 0.5 * u.sigmoid()).sample() / 3",
    "dist.Categorical(logits=pair(u, v)).sample().to(u.dtype)",
    "dist.MultivariateNormal(pair(u, v), scale_tril=torch.eye(2)).rsample().mean(-1)",
]
MOVES = [
    *("dist.Normal(u, 0.5)", "dist.Normal(u, 0.2 + v.sigmoid())", "dist.Laplace(u, 0.4)", "u"),
    *("dist.StudentT(4.0, u, 0.4)", "dist.Poisson(u.sigmoid())", "dist.Bernoulli(logits=u)"),
]
SENSORS = [
    *("dist.Normal(u, 1.5)", "dist.Normal(0.0, 1 + u.sigmoid())", "dist.StudentT(3.0, u, 1.0)"),
    *("dist.Poisson(u.tanh().exp())", "dist.Binomial(4, logits=u.tanh())", "dist.Cauchy(u, 1.0)"),
    *("dist.NegativeBinomial(2.0, logits=u.tanh())", "dist.Laplace(u * a, 2.0)"),
]
# How two numbers `p` and `q` make a state, and how they are read from it.
STATES = {
    "scalar": ("{p}", "x, 0.5 * x"),
    "vector": ("pair({p}, {q})", "x[..., 0], x[..., 1]"),
    "dict": ("dict(p={p}, q={q})", "x['p'], x['q']"),
}


class Case:
    """The model of a seed. With `noisy` false, its moves draw nothing.

    If it `fails_at` a step, an operation of its transition is invalid from there on.
    """

    def __init__(self, seed, noisy, fails_at=None):
        self.random, self.noisy, self.fails_at = random.Random(seed), noisy, fails_at
        self.dtype = self.pick([torch.float32, torch.float64])
        self.state = self.pick([*STATES])
        menu = [OPERATIONS, OPERATIONS, TIMED, WRITES, INTEGERS, REPORTS] + [DRAWS] * noisy
        result = STATES[self.state][0].format(p="u", q="v")
        if noisy and self.state != "vector":
            result = STATES[self.state][0].format(p=self.pick(MOVES), q="v")
        elif noisy:
            result = "dist.Independent(dist.Normal(pair(u, v), 0.4), 1)"
        self.source = self.method("transition", menu, 6, result)
        self.source += self.method("likelihood", [OPERATIONS, TIMED], 2, self.pick(SENSORS))
        self.y = torch.tensor([self.pick([0, 1, 1, 2, 3]) for _ in range(STEPS)], dtype=self.dtype)
        if self.pick([False, False, True]):
            self.y[self.random.randrange(STEPS)] = math.nan
        self.inputs = torch.tensor([self.random.gauss(0, 1) for _ in range(STEPS)]).to(self.dtype)

    def pick(self, choices):
        return self.random.choice(choices)

    def method(self, name, menu, most, result):
        lines = [f"u, v = {STATES[self.state][1]}", "t, i = step.t, step.inputs"]
        for _ in range(self.random.randint(1, most)):
            kind = self.pick(menu)
            if kind is INTEGERS:
                lines.append("k, m = (3 * u + 0.013).long(), (2 * v + 0.013).long()")
                lines.append(f"w = ({self.pick(kind)}).to(u.dtype) + 0.1 * v")
            else:
                lines.append(self.pick(kind) if kind is WRITES else f"w = {self.pick(kind)}")
            lines.append(self.pick(["u, v = w, u", "u, v = v, w", "u = w"]))
        if name == "transition" and self.fails_at is not None:
            lines.append(f"c = ({self.fails_at} - 0.5 - t) * (0.2 + u.sigmoid())")
            lines.append("u = " + self.pick(USES).format(f"({self.pick(FALLIBLE)})"))
        lines += ["u, v = 2 * (a * u).tanh(), (v + 0.1).tanh()", f"return {result}"]
        return f"def {name}(self, x, step):\n" + "".join(f"    {line}\n" for line in lines)

    def model(self, a, spread):
        """With this parameter, from a start that is known unless it has `spread`."""

        def tensor(values):
            return torch.tensor(values, dtype=self.dtype)

        def pair(u, v):
            return torch.stack(torch.broadcast_tensors(u, v), -1)

        def square(*entries):
            entries = (torch.as_tensor(x).to(self.dtype) for x in entries)
            return torch.stack(torch.broadcast_tensors(*entries), -1).unflatten(-1, (2, 2))

        def initial(_):
            start = {"scalar": tensor(0.37), "vector": tensor([0.37, -0.62])}
            start["dict"] = {"p": tensor(0.37), "q": tensor(-0.62)}
            if not spread:
                return start[self.state]
            if self.state == "dict":
                return {key: dist.Normal(x, 1.0) for key, x in start["dict"].items()}
            return dist.Independent(dist.Normal(start[self.state], 1.0), start[self.state].dim())

        layers = tensor([[0.5, -0.3], [0.2, 0.9], [-0.7, 0.4]]), tensor([[0.6, -0.8, 0.3]])
        names = {"torch": torch, "dist": dist, "F": functional, "math": math, "np": np}
        names |= {"a": a, "pair": pair, "MATRIX": tensor([[0.9, 0.3], [-0.4, 0.6]])}
        names |= {"square": square, "KNOTS": tensor([0.1, 0.3, 0.4])}
        names["TABLE"] = tensor([0.3, -0.5, 0.8, 0.1, -0.9])
        names["NET"] = lambda x: functional.linear(
            functional.linear(x, layers[0]).tanh(), layers[1]
        )
        exec(self.source, names)
        methods = {name: names[name] for name in ("transition", "likelihood")}
        return type("Generated", (torchsmc.StateSpaceModel,), methods | {"initial": initial})()
