"""Inside the machine: runs each script that comes over the second serial port, and answers."""

import json
import subprocess
import tty
from pathlib import Path

port = Path("/dev/ttyS1")
with port.open() as orders, port.open("w") as answers:
    tty.setraw(orders)
    print("[]", file=answers, flush=True)
    for order in orders:
        user, script = json.loads(order)
        done = subprocess.run(
            ["sudo", "--user", user, "sh", "-ec", f"cd; {script}"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        print(json.dumps([done.returncode, done.stdout, done.stderr]), file=answers, flush=True)
