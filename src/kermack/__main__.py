"""The program's first lines, which make Ctrl-C quiet even while libraries load."""

import _thread
import signal
import sys


def run() -> None:
    interrupted = []

    def interrupt(*_: object) -> None:
        interrupted.append(True)
        raise KeyboardInterrupt

    def unraisable(report: "sys.UnraisableHookArgs") -> None:
        """Python drops an interrupt that lands in a finaliser, of which importing runs many."""
        if report.exc_type is not KeyboardInterrupt:
            return sys.__unraisablehook__(report)
        import threading

        return threading.Timer(0.02, _thread.interrupt_main).start()

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # Long computations replace only the usual handler, to keep what they have.
        vars(interrupt)["stands_for"] = signal.default_int_handler
        signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = unraisable
    try:
        from kermack.cli.main import main

        main(interrupted=interrupted)
    except BaseException as error:
        # A compiled library turns an interrupt into an ImportError.
        if not interrupted or isinstance(error, SystemExit):
            raise
        sys.exit(130)


if __name__ == "__main__":
    run()
