"""What the fork server does once, so that no forked daemon has to. Nothing else may import this.

None of it may start a thread, or draw a secret that the daemons would then share.
"""

import gc
from functools import cache
from importlib import import_module

from pplpd.cli import main
from pplpd.core.crypto import libraries
from pplpd.core.precomputed import masks, stock
from pplpd.daemon import lifecycle

# A daemon imports these only when it needs them.
for name in (
    "dateutil.relativedelta",
    "numpy.ma",
    "pplpd.daemon.metrics",
    "pplpd.daemon.replicas.joining",
    "pplpd.storage.postgres",
):
    import_module(name)

# These give the same result in every daemon.
main.build_parser = cache(main.build_parser)
lifecycle.check_arithmetic = cache(lifecycle.check_arithmetic)
libraries._locate = cache(libraries._locate)
main.build_parser()
lifecycle.check_arithmetic()
libraries.choose_backend()

# Most daemons stop long before they could use up stocks of the usual size.
masks._MAX_DUMMY_BYTES, stock._BATCHES_KEPT = 2**15, 4

# Otherwise each daemon's collector would scan all of this, and so copy the pages that hold it.
gc.freeze()
