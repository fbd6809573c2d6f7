"""Measure the speed and memory figures behind docs/performance.md."""

from .report import parser_for, report

if __name__ == "__main__":
    given = parser_for("speed", __doc__).parse_args()
    report("speed", given.topics, given.write and "performance.md")
