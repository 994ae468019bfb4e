import polars as pl
import pytest

from fishpower.cli._flags import column_names


@pytest.mark.parametrize(
    "names",
    [
        ["round(lat, 1)", "month"],
        ["a", "f(g(x, 1), ')')", "b"],
        ['"Area, ICES"', "gear = 'a,b'"],
        ["Owner's port", "Skipper's age"],
        ["size (cm", "b", "c(1,2)"],
        ["a)", "b"],
    ],
)
def test_a_flag_splits_outside_brackets_and_quotes(names):
    assert column_names(",".join(names)) == names


def run_both(command, tmp_path, tables, words):
    """A command gives the same output when every column has a comma in its name."""
    outputs = []
    for end in ("_x", ", x"):
        for name, table in tables.items():
            table.rename(lambda column, end=end: column + end).write_csv(tmp_path / name)
        typed = [tmp_path / word if word in tables else word.replace("#", end) for word in words.split()]
        status, out, err = command(*typed)
        assert status == 0, err
        outputs.append(" ".join((out + err).split()).replace(end, ""))
    assert outputs[0] == outputs[1]


def test_every_flag_of_fit(command, logbook, tmp_path):
    logbook = logbook.with_columns(
        deep=pl.col("depth") > pl.col("depth").median(),
        ling=pl.col("catch") ** 0.5,
        x=pl.col("depth").sin(),
        y=pl.col("depth").cos(),
    )
    traits = logbook.group_by("vessel").agg(pl.col("depth").max(), size=pl.len()).sort("vessel")
    words = (
        "fit log.csv --catch catch#,ling# --effort effort# --vessel vessel# --stratum area# --year year# "
        "--factor month#,deep# --covariate x#,y# --spline depth#=3 --se cluster --cluster vessel#,year# "
        "--time year#,month# --coordinates x#,y# --traits traits.csv --trait depth# --log-trait size# "
        f"--no-report --out {tmp_path / 'out'}"
    )
    for_one = words.replace("catch#,ling#", "catch#")
    run_both(command, tmp_path, {"log.csv": logbook, "traits.csv": traits}, for_one)
    assert {"diagnostic_traits.csv", "diagnostic_space_correlation.csv"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }
    run_both(command, tmp_path, {"log.csv": logbook}, words.partition(" --time")[0])


def test_the_other_commands(command, logbook, tmp_path):
    flags = "log.csv --catch catch# --vessel vessel# --stratum area#,season#"
    tables = {"log.csv": logbook.with_row_index("id")}
    run_both(command, tmp_path, tables, f"trips {flags} --trip id# --time effort# --year year#")
    run_both(
        command, tmp_path, tables, f"reduce {flags} --effort effort# --year year# --out {tmp_path / 'r'}"
    )
    run_both(command, tmp_path, tables, f"hermite {flags} --effort effort# --se none")


def test_columns_that_exist_apart_stay_apart(command, logbook, tmp_path):
    logbook.with_columns(pl.lit(1).alias("area,season")).write_csv(tmp_path / "log.csv")
    assert "area:season" in command("fit", tmp_path / "log.csv", "--stratum", "area,season")[1]
    assert "area,season 1" in command("fit", tmp_path / "log.csv", "--stratum", r"area\,season")[1]


def test_the_survey_command(command, logbook, tmp_path):
    tows = logbook.select("year", "area", "catch")
    tables = {"tows.csv": tows, "areas.csv": tows.select("area").unique().sort("area").with_columns(km2=10)}
    words = "survey tows.csv --areas areas.csv --year year# --stratum area# --area km2# --catch catch#"
    run_both(command, tmp_path, tables, words)
