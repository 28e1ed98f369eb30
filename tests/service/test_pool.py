"""The order of jobs, with workers that the test moves by hand. test_planning.py has real ones."""

import contextlib
import queue
from pathlib import Path

import pytest

from ffmservice.core.errors import CancelledError
from ffmservice.service.jobs import pool as pool_module
from ffmservice.service.jobs.kinds import ReportJob
from ffmservice.service.jobs.pool import Pool, Ticket, WorkerLostError
from tests.service.rig import eventually, fails


class Puppet:
    def __init__(self, plan_id=None):
        self.alive, self.plan_id = False, plan_id
        self.began, self.orders = queue.Queue(), queue.Queue()

    def start(self, compiling):
        self.alive = True

    def holds(self, plan_id):
        return plan_id == self.plan_id

    def close(self):
        pass

    def run(self, ticket):
        job, stop = ticket.job, ticket.stop
        self.began.put(job.stored_id)
        while not stop.is_set():
            with contextlib.suppress(queue.Empty):
                if self.orders.get(timeout=0.01) == "die":
                    self.alive = False
                    raise WorkerLostError("it was told to")
                return job.stored_id
        raise CancelledError("CANCELLED", "Stopped.")

    def next_job(self):
        return self.began.get(timeout=60)


class Compiler(Puppet):
    def start(self, compiling):
        self.orders.get(timeout=60)
        compiling()
        self.orders.get(timeout=60)
        self.alive = True


def test_jobs_that_wait_for_a_worker_are_told_that_it_compiles():
    with contextlib.closing(Pool([worker := Compiler()])) as pool:
        stages = queue.Queue()
        for name in ("before", "after"):
            job = ReportJob(name, Path())
            pool.submit(Ticket(job, Path(), progress=lambda stage, _: stages.put(stage)))
            if name == "before":
                worker.orders.put("compile")
            assert stages.get(timeout=60).endswith("compiling kernels")
        worker.orders.put("be ready")
        assert worker.next_job() == "before"


def submit(pool, name, urgent=False):
    pool.submit(ticket := Ticket(ReportJob(name, Path()), Path(), urgent))
    return ticket


@pytest.fixture
def one():
    with contextlib.closing(Pool([worker := Puppet()])) as pool:
        yield pool, worker


def test_a_patient_on_the_couch_interrupts_routine_work_which_keeps_its_place(one):
    pool, worker = one
    first = submit(pool, "first")
    assert worker.next_job() == "first"
    submit(pool, "second")
    submit(pool, "couch", urgent=True)
    assert worker.next_job() == "couch"
    submit(pool, "next couch", urgent=True)
    for _ in range(4):
        worker.orders.put("finish")
    assert [worker.next_job() for _ in range(3)] == ["next couch", "first", "second"]
    assert first.future.result(60) == "first"


def test_a_cancelled_job_never_runs_again(one):
    pool, worker = one
    running, waiting, _ = (submit(pool, name) for name in ("running", "waiting", "last"))
    assert worker.next_job() == "running"
    for ticket in (waiting, running):
        pool.cancel(ticket)
        with fails("CANCELLED"):
            ticket.future.result(60)
    assert worker.next_job() == "last"


def test_a_job_that_kills_two_workers_fails_and_the_next_runs(one):
    pool, worker = one
    poison, healthy = submit(pool, "poison"), submit(pool, "healthy")
    for order in ("die", "die", "finish"):
        worker.orders.put(order)
    with fails("WORKER_DIED"):
        poison.future.result(60)
    assert healthy.future.result(60) == "healthy"
    assert pool.workers_lost == 2


def test_a_job_goes_to_the_worker_that_has_its_plan():
    workers = [Puppet(), Puppet("warm"), Puppet()]
    with contextlib.closing(Pool(workers)) as pool:
        pool.start()
        eventually(lambda: pool.ready_workers == 3)
        for _ in range(10):
            workers[1].orders.put("finish")
            assert submit(pool, "warm").future.result(60) == "warm"


def test_jobs_fail_if_no_worker_can_start(monkeypatch):
    def refuse(compiling):
        raise WorkerLostError("no interpreter")

    monkeypatch.setattr(pool_module, "_RESTART_PAUSE_S", 0.01)
    (worker := Puppet()).start = refuse
    with contextlib.closing(Pool([worker])) as pool, fails("WORKERS_UNAVAILABLE", "no interpreter"):
        submit(pool, "job").future.result(60)


def test_closing_lets_the_running_job_finish_and_starts_no_other(one):
    pool, worker = one
    running, waiting = submit(pool, "running"), submit(pool, "waiting")
    worker.next_job()
    waiting.future.add_done_callback(lambda _: worker.orders.put("finish"))
    pool.close(grace_s=60)
    assert running.future.result(0) == "running"
    with fails("SHUTTING_DOWN"):
        waiting.future.result(0)
