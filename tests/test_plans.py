"""Plans as people type and mail them, and plans that try to run code."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plans import by_site, patients

import decentral_torch as dt
from decentral_torch.study import sources
from decentral_torch.study.expressions import Expression
from decentral_torch.study.formulas import Formula
from decentral_torch.study.plan import Plan

PLAN = """\
min_count: 1  # ours alone
where: age >= 40 and stage != "IV"
analyses:
  table1:
    kind: describe
    columns: [age, sex]
  main: {kind: cox, formula: "Surv(days, died) ~ treated + age"}
"""
ROWS = patients(0, {"a": 60, "b": 70})
TYPED = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "Notepad's Unicode": lambda text: text.encode("utf-16"),
    "curly quotes": lambda text: re.sub(r'"(.*?)"', r"“\1”", text).encode("cp1252"),
    "tabs": lambda text: text.replace("  ", "\t").encode(),
    "hard spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "a reply": lambda text: re.sub("(?m)^(?=.)", "> ", text).encode(),
    "a fence": lambda text: f"```yaml\n{text}```\n".encode(),
    "wrapped": lambda text: text.replace("treated + ", "treated\n    + ").encode(),
    "R": lambda text: text.replace('and stage != "IV"', "& !(stage %in% c('IV'))").encode(),
    "SQL": lambda text: text.replace("and stage !=", "AND Stage <>").encode(),
    "signs": lambda text: text.replace(">=", "≥").replace("!=", "≠").encode(),
    "a backtick": lambda text: text.replace("where: age", "where: `age`").encode(),
}


@pytest.fixture
def written(tmp_path):
    def write(text):
        (path := tmp_path / "plan.yaml").write_bytes(
            text.encode() if isinstance(text, str) else text
        )
        return path

    return write


@pytest.mark.parametrize("way", TYPED)
def test_a_plan_is_read_as_it_was_meant(way, written):
    plan = Plan(written(TYPED[way](PLAN)))
    source = sources.read(ROWS, None, None, "age")[0]
    assert (plan.where.truths(source) == ((ROWS["age"] >= 40) & (ROWS["stage"] != "IV"))).all()
    assert plan.min_count == 1 and {"sex", "days", "died", "treated"} < set(plan.columns)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("min_count", "min_cuont", 1, "did you mean 'min_count'"),
        ("1  #", "five #", 1, "a whole number"),
        ("age >= 40 and", "!died and", 2, "write `not`"),
        ('age >= 40 and stage != "IV"', "!died", 2, "write `not`"),
        ('age >= 40 and stage != "IV"', "", 2, "needs a value"),
        ("age >= 40", "age in years >= 40", 2, "`backticks`"),
        ("age >= 40", "body mass > 40", 2, "`backticks`"),
        ('"IV"', "IV", 2, "unknown column 'IV'"),
        ('"IV"', '"IIII"', 2, "no row at any site has 'IIII' for stage"),
        ('!= "IV"', '< "IV"', 2, "can only equal"),
        ('!= "IV"', "> 2", 2, "text where numbers are needed"),
        ("describe", "descibe", 5, "did you mean 'describe'"),
        ("    columns", "     columns", 6, "not valid YAML"),
        ("columns", "colums", 6, "did you mean 'columns'"),
        ("[age, sex]", "[age, gender]", 5, "unknown column 'gender'"),
        ("  main:", "  table1:", 7, "a second time"),
        ("  main:", "  ../main:", 7, "cannot name an analysis"),
        ("  main:", "  Flow:", 7, "cannot name an analysis"),
        (
            '"Surv(days, died) ~ treated + age"',
            "Surv(days, died) ~ age",
            7,
            "has a comma in quotes",
        ),
        ("kind: cox", "kind: logistic", 7, "the kind cox, and no other"),
        ("treated + age", "treated age", 7, "no + between them"),
        ("treated + age", "treated + age^2", 7, "write I(x^2)"),
        ("treated + age", "treated + (1 | hospital)", 7, "mixed models"),
        ("treated + age", "treated + age - 1", 7, "always has its intercept"),
        ("treated + age", "treated + log(age", 7, "never closed"),
        ("treated + age", "treated + poly(age, 2)", 7, "poly() is not allowed"),
        ("treated + age", "treated + ns(age)", 7, "degrees of freedom"),
        ("treated + age", "days", 7, "on both sides"),
        ("treated + age", "log(entry)", 7, "cannot be computed in row"),
        ("treated + age", "ns(sex, 2)", 7, "text where numbers are needed"),
        ("(days, died)", "(days, stage)", 7, 'say which value counts, as in stage == "I"'),
        ("(days, died)", "(days, entry, died)", 7, "before the row's end"),
        ('age"}', 'age", by_site: sex}', 7, "unknown term for by_site"),
        ('age"}', 'stage", by_site: stage}', 7, "a term with one coefficient"),
        ('age"}', 'age", weights: entry}', 7, "entry must be above 0"),
        ('age"}', 'age", propensity: "stage ~ age"}', 7, "needs two values"),
        ("min_count: 1", "version: 2", 1, "a later release"),
        ("min_count: 1", "reference: {sex: other}", 5, "unknown reference level"),
        ("min_count: 1", "levels: {sex: [female]}", 5, "must be one of female, and is 'male'"),
    ],
)
def test_a_mistake_is_refused_with_its_line_before_any_analysis_runs(
    old, new, line, cause, written, tmp_path
):
    assert old in PLAN
    with pytest.raises(ValueError, match=rf"plan.yaml, line {line}: .*{re.escape(cause)}"):
        dt.study.run(written(PLAN.replace(old, new)), ROWS, folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()


ATTEMPTS = [
    "__import__('os').mkdir('ran')",
    "open('ran', 'w')",
    "I(open('ran', 'w'))",
    "{open('ran', 'w')}",
    "age.__class__.__base__.__subclasses__()",
    "I([open('ran', 'w') for age in [1]])",
    "I((lambda: age)())",
    "I(age if age else age)",
    "I(age[0])",
    "I(age)(age)",
    "I((age := 1))",
    "I(f'{open(1)}')",
    "I(`age`(1))",
    "C(age, open('ran', 'w'))",
    "ns(age, df=open('ran', 'w'))",
    "offset(eval('1'))",
    "I(" * 900 + "age" + ")" * 900,
    "I(" + "-" * 1900 + "age)",
    "*".join(f"x{i}" for i in range(40)),
    "(" + "+".join(f"x{i}" for i in range(25)) + ")^25",
]


@pytest.mark.parametrize("text", ATTEMPTS, ids=range(len(ATTEMPTS)))
@pytest.mark.parametrize("place", ["formula", "where", "propensity"])
def test_code_is_refused_before_a_row_is_read(text, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sources, "read", lambda *_, **__: pytest.fail("rows were read"))
    main = {"kind": "poisson", "formula": "visits ~ age"}
    main[place] = text if place == "where" else f"died ~ {text}"
    with pytest.raises(ValueError, match="the plan: "):
        dt.study.run({"analyses": {"main": main}}, "rows.csv")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        "title: !!python/object/apply:os.mkdir [ran]",
        "a: &a [x, x, x]\nb: &b [*a, *a, *a]\nc: &c [*b, *b, *b]\nd: &d [*c, *c]\ne: [*d, *d]",
        "a: &a [*a]",
    ],
)
def test_yaml_that_runs_code_or_never_ends_is_refused(text, written):
    with pytest.raises(ValueError, match=r"line \d: .*(for code|too deeply)"):
        Plan(written(text))


def test_a_formula_has_only_the_terms_that_are_left():
    formula = Formula("y ~ (a + b + `c d`)^2 - a:b + e - e")
    names = [":".join(factor.name for factor in term) for term in formula.terms]
    assert names == ["a", "b", "c d", "a:c d", "b:c d"] and len(formula.factors) == 3


def random_condition(rng, depth=0):
    """Its text, and its value in pandas' own logic of gaps."""
    if depth == 3 or rng.rand() < 0.3:
        name, sign, bound = (
            rng.choice(["x", "y"]),
            rng.choice(["<", ">=", "==", "!="]),
            rng.randint(3),
        )
        return f"{name} {sign} {bound}", eval(f"GAPS[{str(name)!r}] {sign} {bound}")
    (a, first), (b, second) = random_condition(rng, depth + 1), random_condition(rng, depth + 1)
    choices = (f"({a}) & ({b})", first & second), (f"{a} or {b}", first | second)
    return [*choices, (f"not ({a})", ~first)][rng.randint(3)]


GAPS = pd.DataFrame([(x, y) for x in (0, 1, 2, None) for y in (0, 1, 2, None)], columns=["x", "y"])
GAPS = GAPS.astype("Int64")


def test_a_filter_treats_gaps_as_pandas_does():
    rng, source = np.random.RandomState(0), sources.read(GAPS.assign(z=1), None, None, "x")[0]
    for _ in range(100):
        text, expected = random_condition(rng)
        found = Expression(text).truths(source)
        np.testing.assert_array_equal(found, expected.to_numpy(float, na_value=np.nan), text)


def test_names_with_spaces_dots_and_accents(written):
    names = {"age": "Âge (ans)", "bmi": "body.mass", "sex": "sexe du patient", "died": "décédé"}
    text = """
min_count: 1
where: `Âge (ans)` > 40
reference: {sexe du patient: male}
analyses:
  résumé 1: {kind: describe, by: sexe du patient, columns: [Âge (ans), BODY.MASS]}
  main:
    kind: logistic
    formula: de\u0301ce\u0301de\u0301 ~ log(body.mass) + sexe_du_patient + `Âge (ans)`
"""
    found = dt.study.run(written(text), ROWS.rename(columns=names))
    plain = {"kind": "logistic", "formula": "died ~ log(bmi) + I(sex == 'female') + age"}
    expected = dt.study.run(
        {"min_count": 1, "where": "age > 40", "analyses": {"main": plain}}, ROWS
    )
    ours, theirs = found.tables["main"], expected.tables["main"]
    assert ours["term"].tolist() == ["log(body.mass)", "sexe_du_patient=female", "Âge (ans)"]
    assert ours["coefficient"].tolist() == pytest.approx(theirs["coefficient"].tolist())
    assert len(found.tables["résumé 1"]) == 6


def test_sites_may_spell_and_code_differently():
    rows = patients(0)
    odd = by_site(rows)
    odd["north"] = odd["north"].assign(sex=lambda own: own["sex"].str.upper()).fillna(-99)
    odd["west"] = odd["west"].assign(died=lambda own: own["died"].map({0: "no", 1: "Yes"}))
    odd["south"] = odd["south"].rename(columns=str.title)
    plan = {"analyses": {"main": {"kind": "cox", "formula": "Surv(days, died) ~ sex + bmi"}}}
    found = dt.study.run(plan | {"missing": {"bmi": [-99]}}, odd).tables["main"]
    pd.testing.assert_frame_equal(found, dt.study.run(plan, by_site(rows)).tables["main"])
    with pytest.raises(ValueError, match="died holds text at west, and numbers at east"):
        dt.study.run({"analyses": {"one": {"kind": "describe", "columns": "died"}}}, odd)
