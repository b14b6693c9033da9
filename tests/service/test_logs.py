import logging
import threading

import structlog

from firmware_bridge.logs import BACKLOG_LINES, background_logging


def test_a_blocked_pipe_drops_lines_and_says_how_many():
    lines, entered, unblocked, drained = [], threading.Event(), threading.Event(), threading.Event()

    def write(line):
        entered.set()
        unblocked.wait()
        lines.append(line)
        if len(lines) == BACKLOG_LINES + 1:
            drained.set()

    log = structlog.get_logger()
    with background_logging(write):
        log.warning("first")
        assert entered.wait(30)
        for number in range(BACKLOG_LINES + 25):
            log.warning("filler", number=number)
        unblocked.set()
        assert drained.wait(30)
        log.warning("last")
    assert lines[-2].endswith("blocked: 25\n")
    assert "last" in lines[-1]


def test_foreign_text_stays_on_its_line_and_holds_no_escape_code():
    lines = []
    with background_logging(lines.append):
        structlog.get_logger().warning("cannot open a\nb\x1b[2J", path="c\nd\x1b[2J")
        logging.getLogger("can").warning("garbled: %s", "e\nf\x1b[2J")
    assert [line.count("\n") for line in lines] == [1, 1]
    assert [line.count(r"\x1b[2J") for line in lines] == [2, 1]
