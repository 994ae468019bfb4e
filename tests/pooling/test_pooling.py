"""Reductions, pooled fits and grouped rows, against the ordinary fit of the same rows."""

import hashlib
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fishpower as fp
from fishpower._result import model_of

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")]

VERSION_1 = Path(__file__).parents[1] / "data" / "version1.reduction"
MODELS = {
    "three factors": {"year": "year"},
    "two factors": {},
    "vessels alone": {"stratum": None},
    "crossed and weighted": {"stratum": ["area", "season"], "year": "year", "weights": "effort"},
    "covariates": {"year": "year", "covariates": ["depth", "effort"], "factors": ["month"]},
    "more strata than vessels": {"stratum": ["year", "area", "month"]},
}


@pytest.fixture(scope="module")
def logbook():
    return fp.simulate_fleet(vessels=30, years=6, hauls=3000, zero_share=0.02, rng=3).logbook


def fleets_of(logbook):
    """Three fleets, of which two lack some of the levels."""
    fleet = pl.col("vessel").rank("dense") % 3
    logbook = logbook.with_columns(fleet=fleet).filter(
        (pl.col("fleet") != 1) | (pl.col("year") > 2002), (pl.col("fleet") != 2) | (pl.col("month") > 4)
    )
    return logbook, logbook.partition_by("fleet")


def assert_same(ours, theirs):
    assert_frame_equal(ours, theirs, rel_tol=1e-9, abs_tol=1e-10)


def assert_same_fit(ours, theirs, model):
    for figure in ("n_obs", "rank", "df_residual", "n_components", "dropped"):
        assert getattr(ours, figure) == getattr(theirs, figure)
    assert ours.rss == pytest.approx(theirs.rss, rel=1e-10)
    if "year" in model:
        assert_same(ours.index(), theirs.index())
        assert_same(
            ours.index(2003, bias_correction="laurent"), theirs.index(2003, bias_correction="laurent")
        )
        np.testing.assert_allclose(ours.covariance("year"), theirs.covariance("year"), atol=1e-12)
    for term in [*model.get("covariates", []), *(["stratum"] if model.get("stratum", True) else [])]:
        assert_same(ours.effects(term), theirs.effects(term))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_pooled_files_equal_the_pooled_rows(logbook, model, tmp_path):
    logbook, fleets = fleets_of(logbook)
    for k, fleet in enumerate(fleets):
        fp.reduce(fleet, **model).save(tmp_path / f"{k}.reduction")
    pooled, whole = fp.combine(sorted(tmp_path.iterdir())), fp.fit(logbook, **model)
    assert_same_fit(pooled, whole, model)
    for fleet in fleets:
        ours = pooled.powers(data=fleet.sample(fraction=1, shuffle=True, seed=1))
        theirs = whole.powers(dict.fromkeys(ours.filter("estimable")["level"], 1))
        theirs = theirs.filter(pl.col("level").is_in(fleet["vessel"].implode()))
        assert_same(ours.drop("component"), theirs.drop("component"))


def test_sparse_and_dense_reductions_agree(logbook, sparse_reductions):
    assert_same_fit(fp.combine([fp.reduce(logbook, year="year")]), fp.fit(logbook, year="year"), {"year": 1})


def test_fleets_that_share_no_year_or_stratum_are_not_compared(logbook):
    early = logbook.filter(pl.col("year") <= 2003)
    late = logbook.filter(pl.col("year") > 2003).with_columns(pl.col("vessel", "stratum") + "b")
    with pytest.warns(fp.FishpowerWarning, match="2 groups"):
        pooled = fp.combine([fp.reduce(early, year="year"), fp.reduce(late, year="year")])
    assert pooled.index()["estimable"].sum() == 3
    assert_same_fit(pooled, fp.fit(pl.concat([early, late]), year="year"), {})


def test_a_reduction_names_no_vessel(logbook, tmp_path):
    reduction = fp.reduce(logbook.with_columns(vessel="Secret " + pl.col("vessel")), year="year")
    reduction.save(tmp_path / "fleet")
    assert b"Secret" not in (tmp_path / "fleet").read_bytes() + pickle.dumps(reduction)
    with pytest.raises(fp.InputError, match="would name vessels"):
        fp.reduce(logbook, factors=[["vessel", "season"]])


def test_what_cannot_be_pooled_is_refused(logbook):
    _, (one, two, three) = fleets_of(logbook)
    first, second = fp.reduce(one, year="year"), fp.reduce(two, year="year")
    for again in (first, fp.reduce(one.reverse(), year="year")):
        with pytest.raises(fp.InputError, match="twice, as reduction 1 and as reduction 3"):
            fp.combine([first, second, again])
    for other in (
        {},
        {"year": "year", "weights": "effort"},
        {"year": "year", "catch": "depth"},
        {"factors": ["year"]},
    ):
        with pytest.raises(fp.InputError, match="models differ"):
            fp.combine([first, fp.reduce(two, **other)])
    pooled = fp.combine([first, second])
    for stranger in (three, one[1:], one.with_columns(pl.col("catch") * 1.001)):
        with pytest.raises(fp.InputError, match="not those that went into"):
            pooled.powers(data=stranger)
    for call, message in [
        (pooled.powers, "data="),
        (lambda: pooled.index(se="robust"), "needs the rows"),
        (lambda: fp.combine([]), "no reduction"),
        (lambda: fp.combine([one]), "not a reduction"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            call()


def test_fleets_with_the_same_design_and_other_catches_are_pooled(logbook):
    twin = (
        logbook.with_columns(pl.col("catch").reverse().clip(1), boat=pl.col("vessel"))
        .filter(logbook["catch"] > 0)
        .drop("vessel")
    )
    pooled = fp.combine([fp.reduce(logbook), fp.reduce(twin, vessel="boat")])
    assert pooled.n_vessels == 60
    assert pooled.powers(data=twin).height == 30


def test_counts_past_two_to_the_31_do_not_overflow(logbook, tmp_path):
    once = many = fp.reduce(logbook, year="year")
    for _ in range(24):
        many = fp.Reduction(model_of(many) + model_of(many))
    many.save(tmp_path / "many")
    pooled, single = fp.combine([tmp_path / "many"]), fp.combine([once])
    assert pooled.n_obs == once.n_obs << 24 == pooled.index()["n"].sum() > 2**35
    assert_same(pooled.index().select("estimate"), single.index().select("estimate"))


def test_version_1_still_opens():
    """The fixture is the check case of the influence diagnostics, whose index is published with it."""
    reduction = fp.Reduction.load(VERSION_1)
    index = fp.combine([reduction]).index()
    assert (reduction.n_obs, reduction.n_vessels, reduction.dropped) == (12, 2, {"zero catch": 1})
    assert index["level"].to_list() == [1, 2, 3]
    assert index["estimate"].to_list() == pytest.approx([1.2728842, 1.0276483, 0.7644808], rel=1e-7)
    assert index["se"].to_list() == pytest.approx([0.04882487, 0.04552943, 0.04882487], abs=5e-9)
    assert index["nominal"].to_list() == pytest.approx([1.0680245, 1.0276483, 0.9111173], rel=1e-7)


def test_damaged_and_newer_files_are_refused(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "file"
    damaged = [whole[:k] for k in range(0, len(whole), 7)] + [whole + b"\0", pickle.dumps({})]
    damaged += [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(fp.InputError, match="damaged"):
            fp.Reduction.load(path)
    path.write_bytes(whole.replace(b"reduction 1", b"reduction 2"))
    with pytest.raises(fp.InputError, match="version 2.*Upgrade"):
        fp.Reduction.load(path)
    with pytest.raises(fp.InputError, match="cannot be read"):
        fp.Reduction.load(tmp_path / "absent")


def mutated(body, rng):
    body = bytearray(body)
    header_end = body.index(b"\n", 25)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(22, header_end if rng.random() < 0.5 else len(body)))
        words = [b"null", b"-1", b"1e999", b"[]", b"{}", b'""', b"true", b"9" * 25, b"0", b"\\ud800"]
        match rng.integers(3):
            case 0:
                body[at : at + 1] = bytes([rng.integers(256)])
            case 1:
                body[at : at + int(rng.integers(1, 7))] = words[rng.integers(len(words))]
            case _:
                body[at : at + 1] = b"%d" % rng.integers(10)
    return bytes(body)


@pytest.mark.fuzz
def test_a_file_garbled_before_its_checksum_gives_a_result_or_a_clear_error(logbook, tmp_path, fuzz_rounds):
    path, rng, refused = tmp_path / "file", np.random.default_rng(0), 0
    small = logbook.filter(pl.col("year") < 2004, pl.col("month") < 6)
    fp.reduce(small, year="year", stratum=["area", "season"], covariates="depth").save(path)
    body = path.read_bytes()[:-32]
    for _ in range(fuzz_rounds):
        content = mutated(body, rng)
        path.write_bytes(content + hashlib.sha256(content).digest())
        try:
            pooled = fp.combine([path])
            assert pooled.index()["n"].sum() == pooled.n_obs
            assert str(pooled.rank) in pooled.summary().replace(",", "")
        except fp.InputError:
            refused += 1
    assert fuzz_rounds / 3 < refused < fuzz_rounds


def batches_of(table, size):
    return [table[start : start + size] for start in range(0, table.height, size)]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_grouped_rows_give_the_ordinary_fit(logbook, model):
    rows = logbook.sort("vessel", descending=True)
    grouped, whole = fp.fit(batches_of(rows, 700), grouped=True, **model), fp.fit(rows, **model)
    assert_same_fit(grouped, whole, model)
    assert_same(grouped.powers(), whole.powers())
    assert_same(grouped.powers("V07"), whole.powers("V07"))
    assert "_ordinary" not in vars(grouped)


def test_a_grouped_fit_rereads_for_what_needs_rows(logbook):
    rows = logbook.sort("vessel").head(600)
    grouped, whole = fp.fit(batches_of(rows, 37), year="year", grouped=True), fp.fit(rows, year="year")
    assert_same(grouped.powers(), whole.powers())
    assert_same(grouped.index(se="robust"), whole.index(se="robust"))
    assert_same(grouped.anova(), whole.anova())
    np.testing.assert_allclose(pickle.loads(pickle.dumps(grouped)).residuals(), whole.residuals(), atol=1e-10)
    once = fp.fit(iter(batches_of(rows, 37)), year="year", grouped=True)
    assert_same(once.index(), whole.index())
    with pytest.raises(fp.InputError, match="cannot be reread"):
        once.powers()


@pytest.mark.parametrize("size", [1, 2, 3, 10])
def test_a_vessel_that_comes_back_is_an_error(size):
    rows = pl.DataFrame({"vessel": list("AABBCBD"), "stratum": 1, "catch": [0.0, *[1.0] * 6], "effort": 1.0})
    with pytest.raises(fp.InputError, match="'B' comes back at row 5"):
        fp.fit(batches_of(rows, size), grouped=True)


def test_the_commands_pool_fleets_and_fit_grouped_rows(logbook, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logbook, fleets = fleets_of(logbook)
    for k, fleet in enumerate(fleets):
        fleet.sort("vessel").write_csv(f"{k}.csv")
        grouped = ["--grouped"] if k else []
        assert command("reduce", f"{k}.csv", "--year", "year", "--out", f"{k}.red", *grouped)[0] == 0
    references = ["--reference-year", "2003", "--reference-vessel", fleets[1]["vessel"][0]]
    assert (
        command("combine", "0.red", "1.red", "2.red", "--logbook", "1.csv", *references, "--out", "pool")[0]
        == 0
    )
    assert (
        command("fit", "0.csv", "1.csv", "2.csv", "--year", "year", "--grouped", *references, "--out", "all")[
            0
        ]
        == 0
    )
    whole = fp.fit(logbook, year="year")
    for folder in ("pool", "all"):
        assert_same(pl.read_csv(f"{folder}/index.csv"), whole.index(2003).cast({"level": pl.Int64}))
        powers = pl.read_csv(f"{folder}/powers.csv")
        assert_same(
            powers, whole.powers(references[3]).filter(pl.col("level").is_in(powers["level"].implode()))
        )
    assert command("combine", "0.red", "0.red")[::2] == (
        2,
        "error: The same rows are given twice, as reduction 1 (0.red) and as reduction 2 (0.red). "
        "Leave one out.\n",
    )
    assert "would replace an input" in command("reduce", "0.csv", "--out", "0.csv")[2]
