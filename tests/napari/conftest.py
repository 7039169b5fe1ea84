"""A real viewer, or a skip that says why there can be none."""

import os
import subprocess
import sys
import time
from importlib.util import find_spec

import pytest

# Without a display or one of its libraries Qt aborts the process, so it is tried in another.
PROBE = """
from qtpy import QtGui, QtWidgets
app = QtWidgets.QApplication([])
raise SystemExit(0 if QtGui.QOpenGLContext().create() else "it has no OpenGL")
"""
PATIENCE_SECONDS = 90


def why_no_viewer():
    if not find_spec("napari"):
        return 'napari is not installed: pip install "dms-torch[napari]"'
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        return "there is no display: run the tests under xvfb-run"
    probe = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True)
    return f"Qt does not start: {probe.stderr.strip()[-300:]}" if probe.returncode else None


@pytest.fixture(scope="package")
def window(tmp_path_factory):
    if reason := why_no_viewer():
        (pytest.fail if os.environ.get("DMS_TORCH_NEEDS_VIEWER") else pytest.skip)(reason)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
        import napari

        viewer = napari.Viewer()
        yield viewer
        viewer.close()


class User:
    """Presses the panel's buttons, and reads the notifications."""

    def __init__(self, viewer):
        self.viewer, self.notes = viewer, []
        _, self.panel = viewer.window.add_plugin_dock_widget("dms-torch", "Denoise")

    def wait_until(self, condition):
        from qtpy.QtWidgets import QApplication

        deadline = time.monotonic() + PATIENCE_SECONDS
        while QApplication.processEvents() or not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def wait(self):
        panel = self.panel
        self.wait_until(
            lambda: not (panel.runner.task or panel.previewer.task or panel.settling.isActive())
        )

    def press(self, button):
        assert self.panel.buttons[button].isEnabled()
        self.panel.buttons[button].click()
        self.wait()

    def errors(self):
        """Those since it was last asked."""
        notes, self.notes[:] = list(self.notes), []
        return [note.message for note in notes if note.severity == "error"]


@pytest.fixture
def user(window, monkeypatch):
    from napari.utils.notifications import notification_manager

    user = User(window)
    monkeypatch.setattr(notification_manager, "dispatch", user.notes.append)
    # Otherwise an error in a Qt slot aborts the process.
    monkeypatch.setattr(sys, "excepthook", notification_manager.receive_error)
    yield user
    window.layers.clear()
    user.wait()
    window.window.remove_dock_widget(user.panel)
    assert user.errors() == []
