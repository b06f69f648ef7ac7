"""What the plots draw, read back from their artists."""

import sys

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from ibmpop import I, J

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

COUNTS = pl.DataFrame({"age": [0, 0, 5, 5], "male": [True, False] * 2, "count": [10, 20, 30, 40]})


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
    finally:
        plt.close("all")


@pytest.fixture(scope="module")
def run():
    events = [ibm.swap(0.2, where=~I.ill, set={"ill": True}), ibm.death(0.1), ibm.exit(0.05)]
    model = ibm.Model(traits={"male": bool, "ill": bool}, events=events)
    people = ibm.populate(COUNTS.with_columns(ill=False), seed=1)
    return model.simulate(people, until=10, seed=1, observe={"ill": ibm.count(J.ill)}, times=range(11))


def bars(ax):
    return [patch.get_data().values.tolist() for patch in ax.patches]


def legend(ax):
    return [entry.get_text() for entry in ax.get_legend().get_texts()]


def test_males_are_on_the_left_of_the_given_axes():
    ax = plt.subplots()[1]
    assert ibm.plot.pyramid(COUNTS, ax=ax) is ax
    assert bars(ax) == [[-10, -30], [20, 40]]
    assert bars(ibm.plot.pyramid(ibm.populate(COUNTS), 0, ages=[0, 5, 10])) == bars(ax)


def test_uneven_bands_show_densities_and_groups_stack():
    counts = {"age": [0, 1, 5] * 2, "age_end": [1, 5, None] * 2, "risk": [1] * 3 + [2] * 3, "count": [4] * 6}
    ax = ibm.plot.pyramid(counts)
    assert bars(ax) == [[4, 1, 1], [8, 2, 2]]
    assert (ax.get_xlabel(), legend(ax)) == ("Individuals per year of age", ["risk 1", "risk 2"])


def test_one_time_must_be_chosen():
    years = pl.concat([COUNTS.with_columns(year=2000), COUNTS.with_columns(count=pl.col("count") * 2, year=2001)])
    assert bars(ibm.plot.pyramid(years, 2001)) == [[-20, -60], [40, 80]]
    for source, time in ((years, None), (years, 1999), ({"birth": [0]}, None)):
        with pytest.raises(ibm.DataError, match=r"time|no year 1999"):
            ibm.plot.pyramid(source, time)


def test_an_animation_ends_on_the_last_pyramid(run, tmp_path):
    ax = plt.subplots()[1]
    ibm.plot.animate_pyramid(run, [0, 10], ages=[0, 10, 20], by="ill", ax=ax).save(tmp_path / "a.gif", writer="pillow")
    assert bars(ax) == bars(ibm.plot.pyramid(run, ages=[0, 10, 20], by="ill"))
    assert ax.get_title() == "Time 10"


def test_replicates_give_a_median_and_a_band():
    rows = [(s, 0.5 * s, k, t, 100.0 * s + k) for s in range(2) for k in range(11) for t in range(3)]
    frame = pl.DataFrame(rows, ["scenario", "beta", "replicate", "time", "alive"], orient="row")
    ax = ibm.plot.series(frame, level=0.8)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[5] * 3, [105] * 3]
    assert np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]) == pytest.approx([1, 9])
    assert legend(ax) == ["beta 0", "beta 0.5", "80% of replicates"]


def test_a_standard_deviation_gives_a_band():
    ax = ibm.plot.series({"time": [0, 1], "n": [0, 0], "n_sd": [1, 1]}, level=0.95)
    assert len(ax.lines) == 1
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.959964)


def test_the_series_of_a_run(run):
    assert ibm.plot.series(run).lines[0].get_ydata().tolist() == run.series["ill"].to_list()


@pytest.mark.parametrize("width", [0.5, 5])
def test_rates_stand_at_the_middle_of_their_bands(run, width):
    table = ibm.rate_table(run, np.arange(0, 26, width), [0, 10])
    ax = ibm.plot.rates(table)
    assert ax.get_yscale() == "log"
    assert ax.lines[0].get_xdata().tolist() == (table["age"] + width / 2).to_list()
    assert np.nan_to_num(ax.lines[0].get_ydata()).tolist() == table["rate"].fill_null(0).to_list()


def test_rates_of_one_age_go_by_period_and_no_events_are_drawn_too():
    ax = ibm.plot.rates(ibm.rate_table({"birth": [0]}, [0, 9], [0, 1, 2]))
    assert (ax.get_xlabel(), ax.get_yscale()) == ("Period", "linear")
    ibm.plot.rates(ibm.rate_table({"birth": [0]}, [0, 9], [0, 1]))


def test_lifelines_mark_how_lives_begin_and_end():
    people = {"birth": [-10, -20], "entry": [1, None], "death": [3, 4], "out": [False, True]}
    ax = ibm.plot.lifelines(people, start=0, until=5)
    lines, *marks = (line.get_xydata() for line in ax.lines)
    assert lines[~np.isnan(lines[:, 0])].tolist() == [[1, 11], [3, 13], [0, 20], [4, 24]]
    assert [mark.tolist() for mark in marks] == [[[1, 11]], [[3, 13]], [[4, 24]]]
    assert legend(ax) == ["entry", "death", "exit"]


def test_lifelines_of_a_run_say_that_they_are_a_sample(run):
    ax = ibm.plot.lifelines(run, by="ill", n=30)
    assert legend(ax)[:2] == ["not ill", "ill"]
    assert ax.get_legend().get_title().get_text() == "30 of 100 lives"


def test_labels_stay_text():
    names = ["$\\nonsense$", "<5", "_low"]
    assert len(legend(ibm.plot.series({"time": [0, 1]} | {name: [0, 1] for name in names}))) == 3
    assert len(legend(ibm.plot.pyramid({"age": [0] * 3, "band": names, "count": [1] * 3}))) == 3


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: ibm.plot.series({"time": [0]}), "nothing to draw"),
        (lambda: ibm.plot.series({"time": [0], "alive": [1]}, "alve"), "did you mean 'alive'"),
        (lambda: ibm.plot.rates(COUNTS), "needs a column `rate`"),
        (lambda: ibm.plot.pyramid({"age": [0] * 99, "key": range(99), "count": [1] * 99}), "too many"),
        (lambda: ibm.plot.lifelines({"birth": [0]}), "give `start` and `until`"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises(ibm.DataError, match=message):
        draw()


def test_a_missing_extra_says_what_to_install(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install matplotlib"):
        patch.setitem(sys.modules, "matplotlib.axes", None)
        ibm.plot.pyramid(COUNTS)


def test_pyramids_on_a_shared_scale_all_fit():
    wide, narrow = plt.subplots(1, 2, sharex=True)[1]
    ibm.plot.pyramid(COUNTS, ax=wide)
    ibm.plot.pyramid(COUNTS.head(2), ax=narrow)
    assert wide.get_xlim() == pytest.approx((-1.06 * 40, 1.06 * 40))


def test_a_pyramid_of_the_old_starts_at_the_youngest():
    assert ibm.plot.pyramid({"birth": [-65.5, -80.2]}, 0).get_ylim() == (65, 81)


def test_a_short_log_scale_has_decimal_labels():
    ax = ibm.plot.rates({"age": [60, 70], "rate": [0.004, 0.06]})
    assert {"0.005", "0.01", "0.02", "0.05"} <= {label.get_text() for label in ax.get_yticklabels()}


def test_notebook_summaries_keep_text_as_text():
    model = ibm.Model([ibm.death(1.0, name="<b>$x$")], traits={"<i>": ["<u>"]})
    run = model.simulate({"<i>": ["<u>"] * 1200}, until=99, seed=1)
    for html in (model._repr_html_(), run._repr_html_()):
        assert "&lt;b&gt;$x$" in html
        assert "mathjax_ignore" in html
        assert not any(tag in html for tag in ("<b>", "<i>", "<u>"))
    assert "1,200, of whom 0 alive" in run._repr_html_()


def test_a_replicate_that_stopped_keeps_its_last_value():
    runs = {"replicate": [0, 0, 1, 1, 1, 2, 2, 2], "time": [0, 0.4, 0, 1, 1.7, 0, 1, 2], "n": [5, 0, 5, 3, 1, 5, 8, 9]}
    assert ibm.plot.series(runs).lines[0].get_xydata().tolist() == [[0, 5], [1, 3], [2, 1]]
