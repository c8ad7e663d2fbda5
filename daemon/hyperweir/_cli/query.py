"""`hyperweir query`. Exits with 1 if some receiver's records may be missing."""

import sys
from argparse import ArgumentParser, Namespace

from hyperweir._cli.flags import remote_settings
from hyperweir._cli.terminal import printable
from hyperweir._cli.where import add_question, question_of
from hyperweir._client.finding import fetch_lines
from hyperweir._errors import Incomplete, ServiceError


def add_arguments(parser: ArgumentParser) -> None:
    add_question(parser)


def run(arguments: Namespace) -> None:
    broker, prefix, _ = remote_settings(arguments)
    try:
        sys.stdout.buffer.writelines(fetch_lines(broker, prefix, question_of(arguments)))
    except Incomplete as error:
        sys.stdout.buffer.flush()
        raise ServiceError(printable(error)) from None
