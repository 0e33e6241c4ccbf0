"""The ``geosae`` command, and how it reports errors."""

import sys
import warnings
from collections.abc import Sequence

from geosae.cli import demo
from geosae.cli.console import say
from geosae.cli.estimate import estimate
from geosae.cli.messages import as_flags
from geosae.cli.options import read_options
from geosae.errors import GeosaeWarning, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    options = read_options(arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeosaeWarning)

        def warnings_so_far() -> list[str]:
            return list(dict.fromkeys(as_flags(str(item.message), options) for item in caught))

        try:
            if options.command == "demo":
                arguments = demo.announce(options.out)
                options = read_options(arguments)
            outcome = estimate(options, arguments, warnings_so_far)
        except (InputError, OSError) as error:
            say(f"geosae: error: {as_flags(str(error), options)}", sys.stderr)
            return 2
        except KeyboardInterrupt:
            say("geosae: interrupted", sys.stderr)
            return 130
    for message in warnings_so_far():
        say(f"geosae: warning: {message}", sys.stderr)
    say(outcome)
    return 0
