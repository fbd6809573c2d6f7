"""Rerun the published designs and the Monte Carlo checks behind docs/validation.md."""

from .report import parser_for, report

if __name__ == "__main__":
    parser = parser_for("study", __doc__)
    parser.add_argument("--full", action="store_true", help="as many samples as the manual's figures have")
    parser.add_argument("--jobs", type=int, default=1, help="the number of workers")
    given = parser.parse_args()
    if given.write and not given.full:
        parser.error("the manual holds the full setting: add --full")
    report("study", given.topics, given.write and "validation.md", full=given.full, n_jobs=given.jobs)
