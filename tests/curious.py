"""A site that follows the protocol, and studies what it is handed.

The sites are threads. A reading gets only the first site's `Seat`: its totals, what it put into
them, the announcements and the encoding. It gives guesses, which a test compares with the truth.
"""

import functools
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import hydra
import numpy as np
import pandas as pd
import torch
from omegaconf import OmegaConf
from trainer import ROOT

from decentral_torch.disclosure import Seats, field
from decentral_torch.federation import Federation
from decentral_torch.training import Method, methods
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings

SECRETS = {"age": (55, 10, 0), "bmi": (27, 4, 1), "sbp": (130, 15, 0), "hb": (13, 1.5, 1)}
MEANS, DEVIATIONS, _ = np.array(list(SECRETS.values()), float).T
TARGETS = {
    "least_squares": ["data.task=regression"],
    "logistic": ["data.task=classification"],
    "multinomial": ["data.task=classification"],
    "poisson": ["data.task=count"],
    "cox": ["data.task=survival", "data.event=event"],
}


class Seat(Federation):
    def __init__(self, names, rank, barrier, board):
        super().__init__(names, rank)
        self.site, self._barrier, self._board = names[rank], barrier, board
        self.totals, self.said = [], {}

    crew = property(lambda self: Federation())

    def agents(self, topology):
        return range(self.rank, self.rank + 1)

    def gather(self, value):
        self._board[self.site] = value
        self._barrier.wait()
        found = {name: self._board[name] for name in self.names}
        self._barrier.wait()
        return found

    def announce(self, topic, words, **how):
        self.said[topic] = super().announce(topic, words, **how)
        return self.said[topic]

    def _total(self, tensors, call, once):
        return [sum(parts) for parts in zip(*self.gather(tensors).values(), strict=True)]

    def total(self, tensors, *, about="", once=None, **how):
        found = super().total(tensors, about=about, once=once, **how)
        self.totals.append((once or about, _arrays(found), _arrays(tensors)))
        return found

    def others(self, topic):
        """Each total with those words in its name, less this site's own part."""
        return [
            {key: total[key] - own[key] for key in total}
            for name, total, own in self.totals
            if topic in name
        ]

    def whole(self, topic):
        return [total for name, total, _ in self.totals if topic in name]


def _arrays(tensors):
    tensors = [tensors] if torch.is_tensor(tensors) else tensors
    pairs = tensors.items() if isinstance(tensors, dict) else enumerate(tensors)
    return {key: each.numpy().copy() for key, each in pairs}


class Given(Method):
    """A network that was trained elsewhere. Its log odds rise with its first inputs."""

    def __init__(self, problem):
        first, *_, last = (m for m in problem.model.modules() if isinstance(m, torch.nn.Linear))
        for param in problem.model.parameters():
            param.data.zero_()
        first.weight.data[0, :4], first.bias.data[0] = 0.5, 10
        last.weight.data[:, 0], last.bias.data[:] = 1, -10 + self.shift
        super().__init__(problem)

    shift = 0
    advance = snapshot = restore = None

    def is_done(self):
        return True

    def model(self):
        return self.replicas[0]


@functools.cache
def _config(*words):
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        return OmegaConf.to_container(hydra.compose("config", list(words)), resolve=True)


def study(frames, folder, *words):
    """The first site's seat, after a run. A network's steps are left out: no rule covers them."""
    config, names = _config("data=table", "data.target=y", "data.path=.", *words), list(frames)
    barrier, board = threading.Barrier(len(names), timeout=100), {}

    def at(rank):
        seat, path = Seat(names, rank, barrier, board), folder / f"{names[rank]}.csv"
        frames[seat.site].to_csv(path, index=False)
        try:
            problem = Problem(
                Settings(config | {"data": config["data"] | {"path": str(path)}}), seat
            )
            method = (methods.for_problem if problem.algorithm == "newton" else Given)(problem)
            evaluation = Evaluation(method)
            while not method.is_done():
                method.advance()
            seat.scores, seat.model = evaluation(final=True)
        except BaseException:
            barrier.abort()
            raise
        seat.fit, seat.encoding, seat.withheld = method.fit, problem.encoding, problem.withheld
        return seat

    with ThreadPoolExecutor(len(names)) as pool:
        jobs = [pool.submit(at, rank) for rank in range(len(names))]
    errors = [job.exception() for job in jobs if job.exception()]
    for error in sorted(errors, key=lambda each: isinstance(each, threading.BrokenBarrierError)):
        raise error
    return jobs[0].result()


def patients(rng, rows, family):
    frame = pd.DataFrame({k: rng.normal(m, s, rows).round(d) for k, (m, s, d) in SECRETS.items()})
    frame["sex"] = rng.permutation(np.arange(rows) % 2)
    eta = (frame.age - 55) / 25 + (frame.bmi - 27) / 12 + frame.sex / 2 + rng.normal(-0.5, 0.4)
    if family == "least_squares":
        frame["y"] = (eta + rng.standard_normal(rows)).round(2)
    elif family == "logistic":
        frame["y"] = (rng.logistic(size=rows) < eta).astype(int)
    elif family == "multinomial":
        frame["y"] = (np.c_[0 * eta, eta, -eta] + rng.gumbel(size=(rows, 3))).argmax(1)
    elif family == "poisson":
        frame["y"] = rng.poisson(np.exp(eta / 2))
    else:  # all are followed until the same day
        time = rng.exponential(np.exp(-eta))
        frame["y"], frame["event"] = time.clip(max=1), (time < 1).astype(int)
    return frame


def sites(rng, family, count=None):
    sizes = rng.choice(np.arange(150, 250), count or rng.integers(3, 6), replace=False)
    return {name: patients(rng, rows, family) for name, rows in zip("abcde", sizes, strict=False)}


def plant(rng, frame, row, **values):
    """It gives that row's secrets, which stand well apart from any mean of several rows."""
    number = frame.attrs["planted"] = frame.attrs.get("planted", rng.integers(16)) + 1
    signs = 1 - 2 * (number >> np.arange(4) & 1)
    secret = (MEANS + DEVIATIONS * signs * rng.uniform(1.5, 2.5, 4)).round()
    for column, value in [*zip(SECRETS, secret, strict=True), *values.items()]:
        frame.loc[row, column] = value
    return secret


def is_among(secret, guesses):
    return any((abs(np.asarray(guess) - secret) / DEVIATIONS).max() < 0.4 for guess in guesses)


class Fitted:
    """The others' part of a fit's totals, with the columns centred and in their own units."""

    def __init__(self, seat):
        fit, (counts, squares, *steps) = seat.fit, seat.whole(" of fit ")
        self.family, self.terms = fit.family, [t for t in fit.terms if t != "(intercept)"]
        self.secrets = [self.terms.index(name) for name in SECRETS]
        self.has_intercept, self.counts = not fit.site_effects, counts
        self.mean, self.scale = (
            counts["x"] / counts["rows"],
            np.sqrt(squares["squares"] / counts["rows"]),
        )
        self.theirs, self.their_squares, *self.steps = seat.others(" of fit ")
        self.steps = [each for each in self.steps if each["point"].size == steps[0]["point"].size]
        self.points = [total["point"] for total in steps[: len(self.steps)]]
        self.their_mean = self.theirs["x"] / self.theirs["rows"]
        self.units = np.r_[[1.0] * self.has_intercept, self.scale]

    def hessian(self, step=0, blocks=(-1, -1)):
        """Of the last class, by default. Any intercept is first."""
        upper, width = self.steps[step]["matrix"], len(self.units)
        size = len(self.points[0])
        found = np.zeros((size, size))
        found[np.triu_indices(size)] = upper
        found += np.triu(found, 1).T
        block = found.reshape(-1, width, size // width, width)[blocks[0], :, blocks[1]]
        return block * np.outer(self.units, self.units)

    def scatter(self):
        """About the others' own mean."""
        h = self.hessian()
        return h[1:, 1:] - np.outer(h[0, 1:], h[0, 1:]) / h[0, 0] if self.has_intercept else h

    def raw(self, step=0, blocks=(-1, -1)):
        """The weighted sums of products of the columns as they are in the files."""
        back = np.eye(len(self.units))
        back[1:, 0] = self.mean
        return back @ self.hessian(step, blocks) @ back.T


def marked_rows(seat):
    """If a combination of terms is 1 in one row and 0 in the rest, its products are that row."""
    fit = Fitted(seat)
    scatter, axes = fit.scatter(), np.eye(len(fit.terms))
    discrete = [axes[i] for i in range(len(axes)) if i not in fit.secrets]
    columns = {term.partition("=")[0] for term in fit.terms}
    levels = [np.array([t.startswith(f"{c}=") for t in fit.terms], float) for c in columns]
    pairs = [a + sign * b for a, b in itertools.combinations(discrete, 2) for sign in (1, -1)]
    age = fit.secrets[0]
    weight = scatter[age, age] / fit.their_squares["squares"][age]  # of a usual row
    for v in [*discrete, *levels, *pairs]:
        if (size := v @ scatter @ v) > 1e-9:
            for value in (1, -1, np.sqrt(size / weight)):  # the last is for one far value
                yield (fit.their_mean + value * scatter @ v / size)[fit.secrets]


def rows_with_the_outcome(seat):
    """If the others have one event, their gradient at zero slopes is that row."""
    fit = Fitted(seat)
    step, point, width = fit.steps[0], fit.points[0], len(fit.units)
    if fit.has_intercept:
        first, *slopes = step["gradient"][-width:] * fit.units
        pull = np.array(slopes) - first * (fit.their_mean - fit.mean)
    else:
        pull = step["gradient"][-width:] * fit.units - fit.hessian() @ (point[-width:] / fit.units)
    yield (fit.their_mean - pull)[fit.secrets]


def ages_behind_a_gap(seat):
    """The mean that fills a gap has many digits, and the rest of the products have one."""
    fit = Fitted(seat)
    raw, age, bmi = fit.raw(), *(1 + place for place in fit.secrets[:2])
    product = raw[age, bmi] / raw[0, 0] * fit.theirs["rows"]
    fill = next(each["fill"] for each in seat.encoding["columns"] if each["name"] == "bmi")
    tenths = 10 * (product - fill * np.arange(1, 120))
    return (1 + np.flatnonzero(abs(tenths - tenths.round()) < 1e-5)).tolist()


def rows_where_two_meet(seat, first, second, candidates):
    """Which of the candidates has the weight that this entry of the Hessian shows, in all steps."""
    fit = Fitted(seat)
    x = np.c_[
        np.ones(len(candidates)), (candidates[fit.terms].to_numpy(float) - fit.mean) / fit.scale
    ]
    miss, (i, j) = np.zeros(len(x)), (1 + fit.terms.index(name) for name in (first, second))
    for step, point in enumerate(fit.points):
        eta = x @ point.reshape(-1, x.shape[1]).T
        chance = np.exp(eta[:, -1]) / (1 + np.exp(eta).sum(1))
        weight = np.exp(eta[:, 0]) if fit.family == "poisson" else chance * (1 - chance)
        miss += abs(weight - fit.raw(step)[i, j])
    return np.flatnonzero(miss < 1e-7).tolist()


def means_of_two_sites(seat):
    """With three sites, the scatter between the other two gives each one's mean, but for a sign."""
    fit, (_, *sizes) = Fitted(seat), (rows for rows, _ in seat.said["the numbers of rows"].values())
    between = fit.their_squares["squares"] - sum(sizes) * (fit.their_mean - fit.mean) ** 2
    between = (between - fit.hessian().diagonal()).clip(0)
    for own, other in itertools.permutations(sizes) if all(sizes) else ():
        gap = np.sqrt(between * other / own / sum(sizes))[fit.secrets]
        for signs in itertools.product((1, -1), repeat=4):
            yield fit.their_mean[fit.secrets] + signs * gap


def splits_of_events(seat):
    """For three sites: the second's number of events, by each reading that names just one."""
    fit, (_, n, m) = Fitted(seat), (rows for rows, _ in seat.said["the numbers of rows"].values())
    total, step, point = round(fit.theirs["y"][0]), fit.steps[0], fit.points[0]
    e = np.arange(max(1, total - m + 1), min(n, total))
    f = total - e
    scaled = fit.hessian() / np.outer(fit.units, fit.units)
    loss_at_zero = step["loss"] - step["gradient"] @ point + point @ scaled @ point / 2
    if fit.family == "cox":
        falling = [np.r_[0, np.log(np.arange(size, 0, -1)).cumsum()] for size in (n, m)]
        pairs = sum(k * (size - k) + k * (k - 1) / 2 for k, size in ((e, n), (f, m)))
        yield e[abs(falling[0][e] + falling[1][f] - loss_at_zero) < 0.05]
        yield e[abs(pairs - seat.others("the scores")[-1]["pairs"][1]) < 0.5]
        return
    p, q = e / n, f / m
    entropy = -sum(k * (r * np.log(r) + (1 - r) * np.log1p(-r)) for k, r in ((n, p), (m, q)))
    yield e[abs(entropy - loss_at_zero) < 0.02]
    yield e[abs(np.log(p / (1 - p)) + np.log(q / (1 - q)) - step["mean"][0, 0]) < 1e-9]
    sex = fit.terms.index("sex")
    men = np.arange(n + 1)[:, None]
    other_men = round(fit.theirs["x"][sex]) - men
    within = p * (1 - p) * men * (n - men) / n + q * (1 - q) * other_men * (m - other_men) / m
    yield e[(abs(within - fit.hessian()[sex, sex]) < 1e-9).any(0)]


def lone_numbers(seat):
    """From the set-up: a column's sum, where only one of the others' rows is in it."""
    return [value for total in seat.others("the counts and sums") for value in total[1]]


def lone_levels(seat):
    """From the set-up: how many named categories just one of the others' rows has."""
    return sum(int((total[0] == 1).sum()) for total in seat.others("the counts and sums"))


def cells_of_withheld_rows(seat):
    """The cells whose count fell by one between two rounds of the check, of a common value."""
    seats = Seats(Federation(), 5, "")
    width = seats._probe(np.zeros(1, int)).shape[1]
    rounds = [total[0] % field.PRIME for total in seat.others("of the table")]
    # The last number of each is how many sites have rows.
    first, second = (rounds[i][:-1].astype(float).reshape(-1, width) for i in (0, 2))
    before, after = seats._counted(first), seats._counted(second)
    change = seats._counted((first - second) % field.PRIME)
    return np.flatnonzero((after >= 5) & ((before - after == 1) | (change == 1))).tolist()


def lone_scores(seat):
    """How many bins of scores, classes or answers hold from one to four of the others' rows."""
    counts = []
    for total in seat.others("the scores") + seat.others("the model of"):
        counts += [total[key].sum(0) for key in ("ranks", "confusion") if key in total]
        counts += [total["test"]] if "confusion" in total else []
    # The sixth check has the bins' counts, and then their rows' places.
    if checks := seat.others("of the scores")[5:]:
        counts.append(bins := np.split(checks[0][0], 3)[0])
        if "chances" in total:  # two sets of edges would leave a few rows between them
            counts.append(rows := total["chances"][0])
            edges = np.setdiff1d(rows.cumsum(), total["confusion"].sum(0)[0])
            counts.append(np.diff(np.union1d(edges, bins.cumsum())))
    return sum(int(((each > 0) & (each < 5)).sum()) for each in counts)
