"""Run torchrun jobs, given as JSON {name: arguments}, leaving NAME.code and NAME.log behind.

Importing PyTorch costs far more than any test, so it is done once here and the workers are forked.
"""

import json
import os
import socket
import sys
from pathlib import Path

import torch._dynamo  # noqa: F401  (optimisers import it on first use)
from torch.distributed import TCPStore, run
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

import admix.estimators.split_and_conquer  # noqa: F401


def torchrun(arguments):
    # torchrun's store would listen on every interface. It joins this one, which has its port.
    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    _server = TCPStore(
        host, port, is_master=True, multi_tenant=True, master_listen_fd=listener.detach()
    )
    address = [f"--master-addr={host}", f"--master-port={port}"]
    try:
        run.main([*address, "--start-method=fork", "--run-path", *arguments])
    except ChildFailedError as error:
        return error.get_first_failure()[1].exitcode
    return 0


if __name__ == "__main__":
    for name, arguments in json.loads(sys.argv[1]).items():
        with Path(f"{name}.log").open("w") as log:
            for stream in (sys.stdout, sys.stderr):
                stream.flush()
                os.dup2(log.fileno(), stream.fileno())
        Path(f"{name}.code").write_text(str(torchrun(arguments)))
