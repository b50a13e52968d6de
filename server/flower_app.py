"""The server as `flwr run` starts it, with its settings taken from the run's configuration."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from pydantic import Field

from ..configuration.loading import split_settings
from ..core.errors import VerifiError
from ..learning.task_spec import TaskSpec
from ..learning.user_code import NamedTask
from ..transport.flower_runtime import FlowerSettings, absolute_folder, log_to_flower
from .driver import ServerDriver, ServerOptions
from .settings import settings_for

_OPTION = "--run-config"


class RunSettings(FlowerSettings):
    """Holds the server's keys of a Flower run configuration."""

    state: str
    config: str
    set: str
    task: str = ""
    poll_seconds: float = Field(gt=0)
    exit_when_done: bool

    def overrides(self) -> list[str]:
        return split_settings(self.set, f"In {_OPTION}, `set`")


app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    log_to_flower()
    try:
        run = RunSettings.read(context.run_config, _OPTION)
        folder = absolute_folder(run.state, _OPTION)
        given = settings_for(folder, run.config, run.overrides())
        spec = TaskSpec(task=NamedTask.parse(run.task) if run.task else None)
        options = ServerOptions(
            spec=spec, given=given, exit_when_done=run.exit_when_done, poll_seconds=run.poll_seconds
        )
        with ServerDriver(given.config, folder, options) as server:
            server.run(grid)
    except VerifiError as error:
        # Flower marks a run as failed only if it raises, and prints whatever led to the exception.
        raise error.with_traceback(None) from None
