"""`hyperweir reset`."""

import os
import time
from argparse import ArgumentParser, Namespace
from contextlib import closing

from hyperweir._cli.flags import add_config
from hyperweir._config import blaming, load
from hyperweir._errors import ServiceError
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.log.settings import LogSettings
from hyperweir._gateway.log.snapshot import keeping_sizes
from hyperweir._gateway.log.spool import DiskFull
from hyperweir._gateway.memory_plan import make_plan


def add_arguments(parser: ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--discard-unsent", action="store_true", help="drop the records that still wait to be sent"
    )


def run(arguments: Namespace) -> None:
    config = load(arguments.config, open_files=False)
    directory = config.node.state_dir
    if not os.path.isdir(directory):
        print(f"{directory} does not exist: there is nothing to reset")
        return
    owner = os.stat(directory)
    if os.geteuid() == 0 and owner.st_uid != 0:  # files made by root would lock the daemon out
        os.setgroups([])
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
    with closing(Disk(directory)) as disk, blaming(arguments.config):
        plan = keeping_sizes(make_plan(config), disk)
        try:
            commit_log = CommitLog(
                disk, LogSettings.of(config, plan), plan, time.monotonic, lambda: None
            )
            old_epoch = commit_log.epoch
            unsent = commit_log.reset(arguments.discard_unsent)
        except DiskFull:
            raise ServiceError(f"the disk of {directory} is full") from None
    print(f"epoch {commit_log.epoch} begins, with an empty core")
    if unsent:
        fate = "were discarded" if arguments.discard_unsent else f"will go out under {old_epoch}"
        print(f"{unsent} unsent records {fate}")
