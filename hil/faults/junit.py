"""Verdicts as JUnit XML, for a CI server."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically
from firmware_bridge.logs import printable
from hil.faults import text
from hil.faults.judge import Check
from hil.faults.run import Verdict


def check_junit_path(path: Path) -> None:
    """Before the campaign, not after it. A slip on the command line must not cost a scenario file."""
    try:
        if not path.absolute().parent.is_dir():
            raise InputError(f"{path}: there is no folder {path.parent}")
        if path.exists():
            if not path.is_file():
                raise InputError(f"{path}: is not a plain file; name one for the report")
            with path.open("rb") as file:
                start = file.read(200)
            if start and b"<testsuite" not in start:
                raise InputError(f"{path}: the file exists and is no JUnit report; choose another name")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def write_junit(path: Path, suites: Mapping[str, Sequence[Verdict]]) -> None:
    root = Element("testsuites", name="packrank hil")
    for name, verdicts in suites.items():
        if verdicts:
            suite = SubElement(root, "testsuite", name=name)
            suite.extend(_case(name, verdict) for verdict in verdicts)
            _count(suite)
    _count(root)
    ElementTree.indent(root)
    try:
        write_atomically(path, ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def _case(suite: str, verdict: Verdict) -> Element:
    # XML has no way to hold most control characters, so they are spelt out.
    name = printable(verdict.scenario.name)
    case = Element("testcase", classname=f"hil.{suite}", name=name, time=f"{verdict.took_s:.3f}")
    if verdict.findings:
        first, found = verdict.findings[0], text.findings(verdict)
        tag = "error" if first.check is Check.CRASH else "failure"
        outcome = SubElement(case, tag, type=first.check.value, message=found.partition("\n")[0])
        outcome.text = f"{found}\n\n{text.timeline(verdict)}"
    elif verdict.skipped:
        SubElement(case, "skipped", message=verdict.skipped)
    SubElement(case, "system-out").text = text.effects(verdict)
    return case


def _count(parent: Element) -> None:
    for key, tag in {
        "tests": "testcase",
        "failures": "failure",
        "errors": "error",
        "skipped": "skipped",
    }.items():
        parent.set(key, str(len(parent.findall(f".//{tag}"))))
    parent.set("time", f"{sum(float(case.attrib['time']) for case in parent.iter('testcase')):.3f}")
