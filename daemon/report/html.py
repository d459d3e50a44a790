"""A report as one HTML file that loads nothing. The template escapes every value."""

from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from gridsniff.daemon.diagnosis.assessment import Assessment
from gridsniff.daemon.diagnosis.findings import CAUSES
from gridsniff.daemon.diagnosis.verdicts import VERDICTS, MeterVerdict
from gridsniff.daemon.report import charts, line_figures, wording
from gridsniff.daemon.report.report import Report
from gridsniff.dsp.text import counted, printable


def tree(site: Assessment) -> Iterator[tuple[int, str, MeterVerdict | None]]:
    """Each subnet's stations from the base node down, with their depths. A base node or an unnamed switch has no verdict."""
    below, names = defaultdict[tuple[str | None, str], list[MeterVerdict]](list), {meter.name for meter in site.meters}
    for meter in site.meters:
        if meter.address is not None:
            below[meter.subnet, meter.route[0] if meter.route else ""].append(meter)

    def branch(subnet: str | None, parent: str, depth: int) -> Iterator[tuple[int, str, MeterVerdict | None]]:
        for meter in sorted(below.pop((subnet, parent), []), key=lambda one: (one.is_switch, one.serial or one.name)):
            yield depth, meter.serial or meter.name, meter
            yield from branch(subnet, meter.name, depth + 1)

    for subnet in sorted({str(subnet) for subnet, _ in below}):
        yield 0, f"Base node of subnet {subnet}", None
        yield from branch(subnet, "", 1)
        for parent in sorted((parent for own, parent in below if own == subnet), key=lambda name: name in names):
            if (subnet, parent) in below:
                yield 1, f"{parent}, whose place is unknown", None
                yield from branch(subnet, parent, 2)


def render(report: Report) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    modules = {"charts": charts, "line_figures": line_figures, "wording": wording}
    helpers = {"tree": tree, "counted": counted, "CAUSES": CAUSES, "VERDICTS": VERDICTS}
    return environment.get_template("report.html").render(
        report=report, version=version("gridsniff"), **modules, **helpers
    )
