"""A real Dask cluster of worker processes, on loopback."""

import os
import signal
import subprocess
import sys

import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.results.journal import Journal
from gpumap.running.cluster import ClusterPool
from tests.support import HENON_HEILES, assert_identical, run, section

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def test_killed_worker_changes_nothing(client, monkeypatch):
    local = run(HENON_HEILES, section(40, 24), t_max=1000)
    victims, in_flight, counts = list(client.run(os.getpid).values())[:1], [0], []
    save, submit = Journal.save, ClusterPool.submit

    def counting_submit(*arguments):
        in_flight[0] += 1
        counts.append(in_flight[0])
        return submit(*arguments)

    def killing_save(*arguments):
        in_flight[0] -= 1
        if len(counts) > 4 and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        save(*arguments)

    monkeypatch.setattr(ClusterPool, "submit", counting_submit)
    monkeypatch.setattr(Journal, "save", killing_save)
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")  # Tiles return after every call.
    remote = run(HENON_HEILES, section(40, 24), t_max=1000, scheduler=client)
    assert not victims and len(counts) > 8 and max(counts) <= 4
    assert_identical(remote, local)


def test_a_run_outlasts_all_its_workers(monkeypatch, capsys):
    """They go as at a walltime, and new ones come only once the run has noticed."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    local = run(HENON_HEILES, section(40, 24), t_max=1000)
    save, census, stages = Journal.save, ClusterPool._census, []
    with distributed.LocalCluster(n_workers=2, **options) as cluster, cluster.get_client() as own:

        def losing_save(*arguments):
            save(*arguments)
            if not stages:
                stages.append("lost")
                cluster.scale(0)
                cluster.sync(cluster._correct_state)

        def renewing_census(pool, threads):
            census(pool, threads)
            if stages == ["lost"] and not threads:
                stages.append("renewed")
                cluster.scale(1)

        monkeypatch.setattr(Journal, "save", losing_save)
        monkeypatch.setattr(ClusterPool, "_census", renewing_census)
        monkeypatch.setattr("gpumap.running.cluster._CENSUS_SECONDS", 0)
        monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
        remote = run(HENON_HEILES, section(40, 24), t_max=1000, scheduler=own)
    assert stages == ["lost", "renewed"] and "lost all its workers" in capsys.readouterr().err
    assert_identical(remote, local)


def test_command_line_runs_and_extends_by_address(client):
    common = ["--scheduler", client.scheduler.address, "--no-plot"]
    assert (
        main(["run", "henon-heiles", "--shape", "6x4", "--t-max", "9", "--keep-state", *common])
        == 0
    )
    assert main(["extend", "henon-heiles.h5", "--t-max", "30", *common]) == 0
    remote = gpumap.load("henon-heiles.h5")
    assert "Dask" in remote.attrs["device"]
    assert_identical(remote, gpumap.run(remote, progress=False))


def test_adaptive_cluster_without_a_worker_starts_one():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=0, **options) as cluster, cluster.get_client() as own:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        remote = run(HENON_HEILES, section(6, 4), t_max=50, scheduler=own)
    assert_identical(remote, run(HENON_HEILES, section(6, 4), t_max=50))


def test_lost_scheduler_is_one_line_and_the_run_resumes(monkeypatch, capsys):
    dask = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--scheduler-file", "s.json"]
    scheduler = subprocess.Popen(
        [
            *dask,
            "--host",
            "127.0.0.1",
            "--port",
            "0",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
    )
    dask[2] = "distributed.cli.dask_worker"
    worker = subprocess.Popen(
        [
            *dask,
            "--no-nanny",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
    )
    save = Journal.save
    words = [
        "run",
        "henon-heiles",
        "--shape",
        "40x30",
        "--t-max",
        "2000",
        "--no-plot",
        "-q",
        "--backend",
        "cpu",
    ]
    try:
        with distributed.Client(scheduler_file="s.json") as probe:
            address = probe.scheduler.address
        monkeypatch.setattr(Journal, "save", lambda *x: (save(*x), scheduler.kill()))
        assert main([*words, "--scheduler", address]) == 1
    finally:
        scheduler.kill()
        worker.kill()
    err = capsys.readouterr().err
    assert (
        "the cluster was lost" in err and "same command resumes" in err and "Traceback" not in err
    )
    assert main(words) == 0


def test_bad_address(capsys):
    assert main(["run", "henon-heiles", "--scheduler", "nonsense://127.0.0.1:1"]) == 2
    assert "scheduler: cannot reach" in capsys.readouterr().err


def test_a_worker_with_another_version_is_refused(client):
    def pretend(version):
        import gpumap.version as own

        own.__version__ = version
        own.version_with_digest.cache_clear()

    one = list(client.nthreads())[:1]
    client.run(pretend, "0.2.9", workers=one)
    try:
        with pytest.raises(gpumap.InputError, match=r"has gpumap 0\.2\.9 .* install the same"):
            run(HENON_HEILES, section(2, 2), t_max=1, scheduler=client)
    finally:
        client.run(pretend, gpumap.__version__, workers=one)


def test_a_plan_asks_the_workers_and_claims_no_time_for_them(client):
    keys = {"grid": section(2, 2), "t_max": 9, "scheduler": client, "progress": False}
    plan = gpumap.plan({"model": HENON_HEILES}, **keys)
    assert plan.seconds is None and "the cluster was not timed" in str(plan)
    assert plan.choices == gpumap.run({"model": HENON_HEILES}, **keys).choices
