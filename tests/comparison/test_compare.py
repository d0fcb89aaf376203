import csv
import json
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import yaml

from ptam_robot import InputError
from ptam_robot.comparison.jobs import is_done, list_jobs
from ptam_robot.comparison.plan import make_plan, slug
from ptam_robot.comparison.results import Entry, _score_trial
from ptam_robot.comparison.verdict import median_rows, verdict
from ptam_robot.evaluation.finished_run import FinishedRun
from ptam_robot.evaluation.metrics import score
from ptam_robot.io.trajectory_file import read_trajectory, write_trajectory
from ptam_robot.map.tables import rows
from tests.support import COMMAND, assert_refused, command, free_port, started, until

ODD_NAME = '=1+1 <img src=x onerror="document.title=1"> $x^$ [red]'
TIMINGS = {"track_ms_median", "track_ms_p99", "cpu_ms_per_frame", "peak_rss_mb", "parallel"}


def results(out):
    with (out / "results.csv").open(newline="") as stream:
        return {row["variant"]: row for row in csv.DictReader(stream)}


@pytest.fixture(scope="module")
def compared(recording, tmp_path_factory):
    """Interrupted after its first run, and then resumed."""
    home = tmp_path_factory.mktemp("comparison")
    write_trajectory(home / f"{recording.name}.txt", rows(read_trajectory(recording / "reference.txt"), slice(40)))
    plan = {
        "variants": {"stereo": {"sensors": "camera,stereo"}},
        "external": {ODD_NAME: "{sequence}.txt", "gone": "no.txt"},
    }
    (home / "plan.yaml").write_text(yaml.safe_dump(plan))
    arguments, out = ["compare", recording, "--plan", home / "plan.yaml", "--jobs", 1], home / "out"
    with started(*COMMAND, *arguments, "--out", out, stderr=subprocess.PIPE) as first:
        record = until(lambda: next(out.rglob("job.json"), None), 300)
        first.send_signal(signal.SIGINT)
        assert first.wait() == 130 and "goes on from here" in first.stderr.read()
    written = record.stat().st_mtime_ns
    done = command(*arguments, "--out", out)
    assert done.returncode == 0, done.stderr
    return SimpleNamespace(out=out, done=done, arguments=arguments, kept=record.stat().st_mtime_ns == written)


def test_a_runs_warnings_are_in_the_table_and_the_report(recording, tmp_path):
    options = ["--pitch", -8, "--height", 0.45, "--modes", "keyframe", "--jobs", 1]
    done = command("compare", recording, *options, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert results(tmp_path)["keyframe"]["warnings"].split()[0] == "mount"
    assert "the camera is not mounted as the rig says" in (tmp_path / "report.html").read_text()


def test_each_mode_is_a_row_that_its_run_bears_out(compared, recording):
    reference = read_trajectory(recording / "reference.txt")
    for mode in ("keyframe", "filter"):
        row = results(compared.out)[mode]
        direct = score(reference, read_trajectory(compared.out / row["run"] / "trajectory.txt"))
        assert (row["sequence"], row["mode"], row["status"], row["parallel"]) == (recording.name, mode, "ok", "false")
        assert [float(row[key]) for key in ("coverage", "ate_se3", "ate_sim3")] == pytest.approx(direct[:3], rel=1e-4)
        assert float(row["ate_se3"]) < 0.02 and float(row["shared_coverage"]) == pytest.approx(2 / 3)
        assert all(float(row[key]) > 0 for key in ("rpe_m", "drift_pct", "nees", "cpu_ms_per_frame", "peak_rss_mb"))
        assert mode in compared.done.stdout


def test_it_resumes_and_failures_say_why(compared):
    assert compared.kept and "1 of 3 runs are done" in compared.done.stderr
    table = results(compared.out)
    assert table["stereo"]["status"] == "failed" and "no right images" in table["stereo"]["error"]
    assert table["gone"]["status"] == "failed" and "no.txt" in table["gone"]["error"]


def test_the_report_works_offline_and_names_stay_text(compared, page):
    assert float(results(compared.out)[f"'{ODD_NAME}"]["ate_se3"]) < 1e-6 and ODD_NAME in compared.done.stdout
    page.goto((compared.out / "report.html").as_uri())
    headings = page.locator("h2").all_inner_texts()
    assert headings[0] == "Verdict" and len(headings) == 6 and page.title() == "ptam-robot comparison"
    assert f"{ODD_NAME} covers only 67%" in page.inner_text("ul")  # it is exact, but giving up early wins nothing
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(list(compared.out.glob("figures/*.svg"))) == 5 and min(widths) > 0
    assert all(url.startswith("data:") for url in page.requests[1:])


def test_dask_gives_the_same_results(compared, tmp_path):
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", f"tcp://127.0.0.1:{port}", "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
    with ExitStack() as cluster:
        for part in (["scheduler", "--port", port], worker, worker):
            cluster.enter_context(started(*dask, *part, *local, stderr=subprocess.DEVNULL))
        done = command(*compared.arguments, "--out", tmp_path / "out", "--scheduler", f"tcp://127.0.0.1:{port}")
    assert done.returncode == 0 and "Timed while other runs shared" in done.stdout, done.stderr
    ours, theirs = (
        {(name, key): row[key] for name, row in results(out).items() for key in set(row) - TIMINGS}
        for out in (compared.out, tmp_path / "out")
    )
    assert ours == theirs and results(tmp_path / "out")["filter"]["parallel"] == "true"


def test_other_settings_do_not_pass_for_a_finished_run(compared, recording):
    assert is_done(list_jobs(make_plan([recording], None, None, {}), compared.out)[0], compared.out)
    with pytest.raises(InputError, match="other settings"):
        is_done(list_jobs(make_plan([recording], None, None, {"max_frames": 9}), compared.out)[0], compared.out)


def test_eval_gives_the_rows_figures(compared, recording, tmp_path):
    row = results(compared.out)["filter"]
    figures = json.loads(command("eval", recording, compared.out / row["run"], "--json").stdout)
    assert all(figures[key] == pytest.approx(float(row[key]), rel=1e-4) for key in ("ate_se3", "rpe_m", "nees"))
    (tmp_path / "late.txt").write_text("".join(f"{100 + t} 0 0 {t} 0 0 0 1\n" for t in range(5)))
    assert_refused(command("eval", recording / "reference.txt", tmp_path / "late.txt"), "late.txt", "one clock")


def test_without_a_reference_it_says_how_far_they_disagree(compared, recording, tmp_path):
    shutil.copy(recording / "rgb.txt", tmp_path)
    runs = {
        mode: FinishedRun.read(compared.out / results(compared.out)[mode]["run"]) for mode in ("keyframe", "filter")
    }
    entries = [Entry({"variant": mode, "status": "ok"} | run.run_statistics(), run) for mode, run in runs.items()]
    trial = _score_trial("bare", entries, tmp_path, cut=False)
    assert entries[1].row["apart_se3"] == score(runs["keyframe"].trajectory, runs["filter"].trajectory).ate_se3
    assert "ate_se3" not in entries[1].row and "no reference" in verdict(median_rows([trial]))[1]["bare"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("variants: {a: {filter.max_landmark: 30, mode: filter}}", "variant a.*did you mean filter.max_landmarks"),
        ("varients: {}", "did you mean variants"),
        ("seeds: [-1]", "seeds"),
        ("modes: []", "nothing to compare"),
        ("modes: [kalman]", "unknown mode"),
        ("sources: [nowhere]", "no such recording"),
        ("external: {filter: a.txt}", "rename one"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_runs(tmp_path, text, words):
    (tmp_path / "plan.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        make_plan([tmp_path], tmp_path / "plan.yaml", None, {})


def test_runs_never_share_or_leave_their_folder(tmp_path):
    sources = [tmp_path / "a/run", tmp_path / "b/run"]
    for source in sources:
        source.mkdir(parents=True)
    (tmp_path / "plan.yaml").write_text("seeds: [0, 4]\nscenes: [room]\nvariants: {../x: {}, ../X: {}, 7: {}}")
    jobs = list_jobs(make_plan(sources, tmp_path / "plan.yaml", None, {}), tmp_path)
    assert {job.sequence for job in jobs} == {"a/run", "b/run", "room"}
    assert len({str(job.folder).lower() for job in jobs}) == 3 * 5 * 2 and ".." not in {slug(".."), slug("")}
    assert {(job.sequence == "room", job.config.options.seed) for job in jobs} == {(False, 0), (False, 4), (True, 0)}
