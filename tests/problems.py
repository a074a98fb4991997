"""Small problems, and slow dense twins of the formulas that share no code with the library."""

import numpy as np
import torch
from numpy.polynomial import chebyshev as cheb
from torch import nn

import decentral_torch as dt
from decentral_torch.algorithms import M

# name: (what the optimizer is given, dense A, B, C from M and I, applications without/with a prox)
ALGORITHMS = {
    "nids": ("nids", lambda m, i: (m, m, i - m), (1, 1)),
    "exact_diffusion": ("exact_diffusion", lambda m, i: (m, m, i - m), (1, 1)),
    "extra": ("extra", lambda m, i: (m, i, i - m), (1, 1)),
    "next": ("next", lambda m, i: (m @ m, m @ m, (i - m) @ (i - m)), (2, 2)),
    "augdgm": ("augdgm", lambda m, i: (m @ m, m @ m, (i - m) @ (i - m)), (2, 2)),
    "diging": ("diging", lambda m, i: (m @ m, i, (i - m) @ (i - m)), (2, 2)),
    "harnessing": ("harnessing", lambda m, i: (m @ m, i, (i - m) @ (i - m)), (2, 2)),
    "jakovetic": (
        dt.algorithms.jakovetic(c=0.3),
        lambda m, i: (m @ m + 0.3 * (i - m), i, (i - m) @ (i - m) + 0.3 * (i - m)),
        (2, 2),
    ),
    "mansoori": (
        dt.algorithms.mansoori(k=3),
        lambda m, i: (m @ m @ m, (i + m + m @ m) / 3, i - m @ m @ m),
        (3, 4),
    ),
    "alghunaim": (dt.algorithms.alghunaim(alpha=0.6), lambda m, i: (m, i, 0.6 * (i - m)), (1, 1)),
    "pg_extra": ("pg_extra", lambda m, i: (m, i, i - m), (1, 1)),
    "dgd": ("dgd", lambda m, i: (m, m, 0 * i), (1, 1)),
    "own": (dt.Algorithm(A=M**2, B=M, C=1 - M), lambda m, i: (m @ m, m, i - m), (2, 2)),
    "own_indivisible": (
        dt.Algorithm(A=M, B=(1 + M) / 2, C=1 - M),
        lambda m, i: (m, (i + m) / 2, i - m),
        (2, 3),
    ),
}
EXACT = [name for name in ALGORITHMS if name != "dgd"]


class Point(nn.Module):
    def __init__(self, x):
        super().__init__()
        self.x = nn.Parameter(x.clone())


class Quadratic:
    """f_i(x) = x·H_i x / 2 - b_i·x, with eigenvalues from mu to L."""

    def __init__(self, agents, size=5, mu=0.5, L=2.0, seed=0):
        generator = torch.Generator().manual_seed(seed)

        def draw(*shape):
            return torch.randn(*shape, generator=generator, dtype=torch.float64)

        basis = torch.linalg.qr(draw(agents, size, size)).Q
        self.H = basis * torch.linspace(mu, L, size, dtype=torch.float64) @ basis.mT
        self.b, self.start = draw(agents, size), draw(agents, size)

    def gradient(self, X, rows=slice(None)):
        return (self.H[rows] @ X.unsqueeze(2)).squeeze(2) - self.b[rows]

    def solution(self, l1=0.0, l2=0.0):
        H, b = self.H.mean(0), self.b.mean(0)
        x, step = torch.zeros_like(b), 1 / (torch.linalg.eigvalsh(H)[-1] + l2)
        if not l1:
            return torch.linalg.solve(H + l2 * torch.eye(len(b), dtype=b.dtype), b)
        for _ in range(3000):
            x, before = soft(x - step * (H @ x - b + l2 * x), step * l1), x
            if torch.equal(x, before):
                break
        return x

    def models(self, rows=slice(None)):
        return [Point(x) for x in self.start[rows]]

    def run(self, models, optimizer, steps, rows=slice(None), scheduler=None):
        for _ in range(steps):
            for model, grad in zip(models, self.gradient(stacked(models), rows), strict=True):
                model.x.grad = grad
            optimizer.step()
            if scheduler:
                scheduler.step()
        return stacked(models)


def stacked(models):
    if type(models[0]) is Point and models[0].x.ndim == 1:  # the same, in a third of the time
        return torch.stack([model.x.data for model in models])
    return torch.stack([torch.cat([p.detach().flatten() for p in m.parameters()]) for m in models])


def soft(z, threshold):
    return z.sign() * (z.abs() - threshold).clamp(min=0)


def dense_mixing(W, name, rounds=1, chebyshev=False):
    identity = torch.eye(len(W), dtype=W.dtype)
    if not chebyshev:
        return torch.linalg.matrix_power(W if name == "dgd" else (identity + W) / 2, rounds)
    values, vectors = np.linalg.eigh(W.numpy())
    T = cheb.Chebyshev.basis(rounds, domain=[values[0], values[-2]])
    P = torch.from_numpy(vectors * (T(values) / T(1.0)) @ vectors.T)
    same = name in ("nids", "exact_diffusion", "next", "augdgm")
    shift = 0 if name == "dgd" else 1 / T(1.0) if same else 1
    return (P + shift * identity) / (1 + shift)


def dense_run(problem, name, mixing, lr, l1, steps):
    A, B, C = ALGORITHMS[name][1](mixing, torch.eye(len(mixing), dtype=mixing.dtype))
    X, Y = problem.start, torch.zeros_like(problem.start)
    for _ in range(steps):
        Z = A @ X - lr * B @ problem.gradient(X) - Y
        X = soft(Z, lr * l1)
        Y = Y + C @ (X if name == "pg_extra" else Z)
        yield X


def close(a, b, tolerance=1e-10):
    torch.testing.assert_close(a, b, rtol=0, atol=tolerance)


def mlp(*sizes, dtype=torch.float64):
    layers = []
    for inputs, outputs in zip(sizes, sizes[1:], strict=False):  # noqa: RUF007
        layers += [nn.Linear(inputs, outputs, dtype=dtype), nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def elastic_net(dtype, agents=8, members=None):
    """Unevenly split least squares, and scikit-learn's answer for l1 = 0.1 and l2 = 0.05.

    With `members`, the answer is for the mean of those agents' losses.
    """
    from sklearn.linear_model import ElasticNet

    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 60, agents)
    xs = [rng.standard_normal((n, 12)) + rng.standard_normal(12) / 2 for n in sizes]
    truth = rng.standard_normal(12) * (np.arange(12) % 2)
    ys = [x @ truth + rng.standard_normal() + 0.1 * rng.standard_normal(len(x)) for x in xs]
    members = list(members or range(agents))
    alpha = 0.15 * sizes.mean() / sizes[members].mean()
    fit = ElasticNet(alpha, l1_ratio=2 / 3, fit_intercept=False, tol=1e-15, max_iter=100_000)
    answer = fit.fit(*(np.concatenate([part[i] for i in members]) for part in (xs, ys))).coef_
    problem = Quadratic(agents, 12)
    share = agents / sizes.sum()
    problem.H = torch.tensor(np.array([share * x.T @ x for x in xs]), dtype=dtype)
    problem.b = torch.tensor(
        np.array([share * x.T @ y for x, y in zip(xs, ys, strict=True)]), dtype=dtype
    )
    problem.start = problem.start.to(dtype)
    return problem, torch.from_numpy(answer), 1 / torch.linalg.eigvalsh(problem.H).max().item()
