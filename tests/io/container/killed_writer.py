"""Run a job in FOLDER/0, FOLDER/1, ..., killing run k at the kth of its moments.

Usage: python -m tests.io.container.killed_writer JOB FOLDER ONE_RENAME. It stops at the first run
that survives. The runs are forks, so that the libraries load once.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from bigtrace.io.container import staging
from bigtrace.model import PathWriter
from bigtrace.store import budget
from tests.model.examples import model_of, ratings, store_of

# The atomic exchange is looked up through ctypes just before it is called.
RENAMES = {"os.rename", "ctypes.dlsym"}
CHANGES = {"os.mkdir", "os.remove", "os.rmdir", "os.chmod"}
# Every rename is a moment to die at, and one in this many of the other changes.
STRIDE = 11


def run(job, output, seed):
    table = ratings(6, 5, seed=seed)
    if job == "ingest":
        store_of(table, output)
    elif job == "save":
        model_of(store_of(table), biases=False, lam=seed + 1).save(output)
    else:
        writer = PathWriter(output, resume=True)
        writer.add(model_of(store_of(ratings(6, 5)), biases=False, lam=seed + 1))
        writer.finish("done")


def die_at(moment):
    changes, moments = itertools.count(), itertools.count()

    def hook(event, arguments):
        writing = event == "open" and arguments[2] & os.O_WRONLY
        sampled = (writing or event in CHANGES) and next(changes) % STRIDE == 0
        if (sampled or event in RENAMES) and next(moments) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def main(job, folder, one_rename):
    if one_rename == "False":
        staging.exchange = lambda first, second: False
    if job == "ingest":
        budget.SPOOL_SHARE = 0
    earlier = Path(folder).with_name("earlier")
    run(job, earlier, 0)
    for moment in itertools.count():
        output = Path(folder, str(moment), "out")
        shutil.copytree(earlier, output)
        if os.fork() == 0:
            die_at(moment)
            run(job, output, 1)
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.wait()[1])
        if status != -signal.SIGKILL:
            sys.exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
