"""Serves open models on loopback with Ollama: `python -m tests.live.ollama MODEL...`."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.servers import installed
from tests.support.programs import free_port

HOME = Path(sys.prefix) / "ollama"
# Hermes-style tool calls in ChatML. The models' own templates render no tools.
TEMPLATE = """<|im_start|>system
{{ .System }}{{ if .Tools }}

You have these tools:
<tools>{{ range .Tools }}
{{ .Function }}{{ end }}
</tools>

To call one, reply with only:
<tool_call>{"name": "NAME", "arguments": {"KEY": "VALUE"}}</tool_call>{{ end }}<|im_end|>
{{ range .Messages }}{{ if eq .Role "user" }}<|im_start|>user
{{ .Content }}<|im_end|>
{{ else if eq .Role "assistant" }}<|im_start|>assistant
{{ .Content }}{{ if .ToolCalls }}<tool_call>{{ range .ToolCalls }}\
{"name": "{{ .Function.Name }}", "arguments": {{ .Function.Arguments }}}\
{{ end }}</tool_call>{{ end }}<|im_end|>
{{ else if eq .Role "tool" }}<|im_start|>user
<tool_response>{{ .Content }}</tool_response><|im_end|>
{{ end }}{{ end }}<|im_start|>assistant
"""


@contextmanager
def serving(*models):
    """Yields the address for OLLAMA_HOST. Each model is served under its name, in lower case."""
    address = f"127.0.0.1:{free_port()}"
    HOME.mkdir(exist_ok=True)
    settings = {"OLLAMA_HOST": address, "OLLAMA_NO_CLOUD": "1", "HOME": str(HOME)}
    ollama, environment = installed("ollama"), os.environ | settings

    def run(*words, check=False):
        return subprocess.run([ollama, *words], env=environment, capture_output=True, check=check)

    with (HOME / "log").open("w") as log:
        server = subprocess.Popen([ollama, "serve"], env=environment, stdout=log, stderr=log)
    try:
        while run("list").returncode and server.poll() is None:
            time.sleep(0.2)
        for model in models:
            if run("show", name := model.rpartition("/")[2].lower()).returncode:
                run("create", name, "-q", "q8_0", "-f", _model_file(model), check=True)
        yield address
    finally:
        server.terminate()
        server.wait()


def _model_file(model):
    from huggingface_hub import snapshot_download

    folder = HOME / model
    snapshot_download(model, local_dir=folder, allow_patterns=["*.json", "*.safetensors", "*.txt"])
    text = f'FROM {folder}\nTEMPLATE """{TEMPLATE}"""\nPARAMETER stop "<|im_end|>"\n'
    (folder / "Modelfile").write_text(text)
    return folder / "Modelfile"


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with serving(*sys.argv[1:]) as host:
        print(f"export OLLAMA_HOST={host}", flush=True)
        signal.pause()
