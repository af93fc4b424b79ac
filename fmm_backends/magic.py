"""The IPython magics: `%%fmm` for a cell, and `%fmm on` for a notebook."""

# mypy: allow-untyped-calls

from typing import Any

from fmm_backends.core.policy import PRESETS, Policy, as_policy
from fmm_backends.reports.report import Report
from fmm_backends.scopes.scope import Scope, default
from fmm_backends.switch import enable, set_default


class _Notebook:
    """A process-wide policy, since each cell may run in a context of its own.

    Its report counts the time that cells run, and not the time between them.
    """

    def __init__(self, shell: Any, policy: Policy) -> None:
        self.report, self._shell, self._before = Report(), shell, default[0]
        set_default(Scope(policy, (*self._before.reports, self.report), self._before.workers))
        self._events = {
            "pre_run_cell": lambda _: self.report._begin(),
            "post_run_cell": lambda _: self.report._end(),
        }
        for event in self._events.items():
            shell.events.register(*event)
        self.report._covers_workers = True
        self.report._begin()

    def close(self) -> None:
        for event in self._events.items():
            self._shell.events.unregister(*event)
        set_default(self._before)
        self.report._end()


def load_ipython_extension(shell: Any) -> None:
    """What `%load_ext fmm_backends` calls."""
    from IPython.core.error import UsageError
    from IPython.display import display

    notebooks: list[_Notebook] = []  # one, while it is on

    def policy_in(words: list[str]) -> Policy:
        text = " ".join(words) or "accurate"
        try:
            return as_policy(
                text if text in PRESETS else eval(text, {"Policy": Policy} | shell.user_ns)
            )
        except (NameError, SyntaxError, TypeError, ValueError) as error:
            choices = ", ".join(PRESETS)
            raise UsageError(f"fmm takes {choices} or a Policy, not {text}: {error}") from None

    def for_cell(words: list[str], cell: str) -> None:
        policy = policy_in([word for word in words if word != "--workers"])
        is_quiet = shell.displayhook.semicolon_at_end_of_expression(cell)
        with enable(policy, workers="--workers" in words) as report:
            result = shell.run_cell(cell + "\npass" if is_quiet else cell)
        display(report)
        if failure := result.error_before_exec or result.error_in_exec:
            # The cell must fail, so that "run all" stops; but its traceback has been shown.
            failure._render_traceback_ = list
            raise failure

    def for_notebook(words: list[str]) -> None:
        match words:
            case ["on", *rest]:
                policy = policy_in(rest)
                while notebooks:
                    notebooks.pop().close()
                notebooks.append(_Notebook(shell, policy))
            case ["off"] | [] if not notebooks:
                print("fmm is off; `%fmm on` turns it on.")
            case ["off"]:
                (notebook := notebooks.pop()).close()
                display(notebook.report)
            case []:
                display(notebooks[0].report)
            case _:
                raise UsageError(
                    f"%fmm takes `on [policy]`, `off` or nothing, not {' '.join(words)}"
                )

    def fmm(line: str, cell: str | None = None) -> None:
        """Speeds up a cell or a whole notebook, and shows the report.

        %%fmm [policy] [--workers]  runs this cell in a scope; --workers covers its pools too
        %fmm on [policy]            sets the policy for all cells and threads from here on
        %fmm                        shows the report so far
        %fmm off                    ends that, and shows the report

        The policy is a preset's name, "accurate" by default, or an expression that gives a Policy.
        """
        if cell is None:
            for_notebook(line.split())
        else:
            for_cell(line.split(), cell)

    shell.register_magic_function(fmm, "line_cell")
