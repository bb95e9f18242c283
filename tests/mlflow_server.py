"""A real MLflow server on the loopback interface."""

import os
import shutil
import signal
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, suppress

from srdbm_dist.jobs.rendezvous import reserved_port
from tests.support import wait_until

PASSWORD = "a-long-secret-9173"
_LOGIN_SETTINGS = f"""[mlflow]
default_permission = READ
database_uri = sqlite:///users.db
admin_username = admin
admin_password = {PASSWORD}
authorization_function = mlflow.server.auth:authenticate_request_basic_auth
"""


class Server:
    """A server with its data in `folder`. It keeps its port when it is stopped and restarted."""

    def __init__(self, folder):
        self.reservation = ExitStack()  # lasts as long as this object, through every restart
        self.port = self.reservation.enter_context(reserved_port())
        self.folder, self.uri, self.process = folder, f"http://127.0.0.1:{self.port}", None
        self.backend = f"sqlite:///{folder}/mlflow.db"

    def copy_database(self, path):
        """Start from this database, which saves the seconds that migrating a new one takes."""
        shutil.copy(path, self.folder / "mlflow.db")

    def start(self, *options, needs_login=False, **variables):
        """Start the server with these options and environment variables, and wait for it."""
        command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", *options]
        command += ["--host", "127.0.0.1", "--port", str(self.port)]
        command += ["--backend-store-uri", self.backend]
        command += ["--artifacts-destination", str(self.folder / "served")]
        variables["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
        if needs_login:
            command += ["--app-name", "basic-auth"]
            (self.folder / "login.ini").write_text(_LOGIN_SETTINGS)
            variables["MLFLOW_AUTH_CONFIG_PATH"] = str(self.folder / "login.ini")
            variables["MLFLOW_FLASK_SERVER_SECRET_KEY"] = "for tests"
        log_file = self.folder / "server.log"
        with log_file.open("a") as log:
            self.process = subprocess.Popen(
                command,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=os.environ | variables,
                start_new_session=True,
            )
        wait_until(lambda: self.is_up() or self.process.poll() is not None, interval=0.3)
        assert self.process.poll() is None, log_file.read_text()

    def is_up(self):
        """Tell whether the server answers its health check."""
        with suppress(OSError):
            return urllib.request.urlopen(self.uri + "/health", timeout=5).status == 200

    def stop(self):
        """Kill the server, as an outage would."""
        if self.process:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None
