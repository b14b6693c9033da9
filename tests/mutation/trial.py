"""A pytest plugin that tries mutants: tests are collected once, and each mutant runs in a fork.

A mutant meets only the tests that reach its line, likely killers first, and stops at the first failure.
"""

import gc
import inspect
import os
import re
import signal
import time
from collections import Counter, defaultdict
from itertools import chain

import coverage
import pytest
from _pytest.runner import runtestprotocol


def _passes(item):
    return not any(report.failed for report in runtestprotocol(item, log=False, nextitem=item.session))


def _words(text):
    return set(re.findall("[a-z]{4,}", text.lower()))


def _reaching(tests_by_line, line):
    """A line of a signature, or inside a statement, is not traced by itself, so its neighbours stand in."""
    before = max((traced for traced in tests_by_line if traced <= line), default=None)
    after = min((traced for traced in tests_by_line if traced >= line), default=None)
    return {*tests_by_line.get(before, ()), *tests_by_line.get(after, ())} - {""}


class Trial:
    def __init__(self, mutants, killers, budget_s, on_verdict):
        """`killers`: for each mutant's name, the test that killed it last time."""
        self._mutants, self._killers, self._on_verdict = mutants, killers, on_verdict
        self._budget_s = budget_s
        self._kills = defaultdict(Counter)
        self._seconds = {}

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            pytest.exit("the tests cannot be collected", 2)
        items = {item.nodeid: item for item in session.items}
        reached_by = self._baseline(items)
        self._words = {test: _words(test + inspect.getsource(item.function)) for test, item in items.items()}
        self._tests_with = Counter(chain(*self._words.values()))
        gc.freeze()
        for mutant in self._mutants:
            tests = self._in_order(mutant, _reaching(reached_by[mutant.path], mutant.line))
            killer = self._first_failure(mutant, [items[test] for test in tests])
            for place in self._places(mutant) if killer else ():
                self._kills[place][killer] += 1
            self._on_verdict(mutant, killer)
        return True

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        """Without a traceback, which takes longer to draw up than most tests take to run."""
        failed = call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception)
        return pytest.TestReport(item.nodeid, ("", 0, ""), {}, "failed", None, call.when) if failed else None

    def _baseline(self, items):
        """For each file and line, the tests that reach it."""
        paths = {mutant.path for mutant in self._mutants}
        tracer = coverage.Coverage(data_file=None, config_file=False, include=[str(path) for path in paths])
        with tracer.collect():
            for test, item in items.items():
                tracer.switch_context(test)
                started_s = time.process_time()
                if not _passes(item):
                    pytest.exit(f"{test} fails without any mutant", 2)
                self._seconds[test] = time.process_time() - started_s
        return {path: tracer.get_data().contexts_by_lineno(str(path.resolve())) for path in paths}

    def _places(self, mutant):
        return (mutant.path, mutant.line), (mutant.path, mutant.function), mutant.path

    def _in_order(self, mutant, tests):
        """By a rough chance of a kill for each second: from kills nearby, and rare words in common."""
        words = _words(mutant.name)

        def promise(test):
            line, function, file = (self._kills[place][test] > 0 for place in self._places(mutant))
            shared = sum(1 / self._tests_with[word] for word in words & self._words[test])
            chance = 0.005 + shared + line + 0.3 * function + 0.03 * file
            return test == self._killers.get(mutant.name), chance / (0.002 + self._seconds[test]), test

        return sorted(tests, key=promise, reverse=True)

    def _first_failure(self, mutant, items):
        """The test that fails, crashes or hangs; None if the mutant survives."""
        reading, writing = os.pipe()
        if not (child := os.fork()):
            try:
                mutant.apply()
                for item in items:
                    if time.process_time() > self._budget_s:
                        break
                    os.write(writing, f"{item.nodeid}\n".encode())
                    signal.setitimer(signal.ITIMER_PROF, 0.3 + 4 * self._seconds[item.nodeid])
                    if not _passes(item):
                        os._exit(1)
                os._exit(0)
            finally:
                os._exit(1)
        os.close(writing)
        with os.fdopen(reading) as pipe:
            begun = pipe.read().splitlines()
        if not os.waitpid(child, 0)[1]:
            return None
        if not begun:
            pytest.exit(f"cannot apply {mutant.name}", 2)
        return begun[-1]
