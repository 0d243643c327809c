"""Usage: killed_builds.py RECIPE CORPUS...

Builds the first corpus, counting its changes to the disk. Each other build gets SIGKILL just before a random one.
"""

import os
import random
import signal
import sys

import notemill

recipe, whole, *others = sys.argv[1:]
n_changes, fatal = 0, None


def count(event, arguments):
    global n_changes
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if (writes or event in ("os.rename", "os.link", "os.symlink")) and os.path.dirname(whole) in str(arguments):
        n_changes += 1
        if n_changes == fatal:
            os.kill(os.getpid(), signal.SIGKILL)


sys.addaudithook(count)
notemill.build(recipe, whole, workers=0)
last = list(range(n_changes - 5, n_changes + 1))  # The switch to the new build.
moments = random.Random(0).sample(range(1, last[0]), len(others) - len(last)) + last
for corpus, moment in zip(others, moments, strict=True):
    if (child := os.fork()) == 0:  # A new interpreter would spend seconds on imports.
        n_changes, fatal = 0, moment
        notemill.build(recipe, corpus, workers=0)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
