"""`jaxfish examples`"""

from jaxfish.cli.flags.examples import Examples
from jaxfish.cli.report import Report
from jaxfish.io.examples import write_examples


def run(flags: Examples) -> None:
    with Report(None, flags.as_json) as report:
        folder = write_examples(flags.out)
        report.say(
            f"The examples are in {folder}. {folder / 'README.md'} says what each is for.",
            folder=str(folder),
        )
