"""moto's S3 server, with a bucket `music` and faults on request. Usage: s3_server.py HOST PORT"""

import json
import logging
import sys
import zlib
from urllib.parse import parse_qsl

from moto.core import DEFAULT_ACCOUNT_ID
from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import s3_backends
from werkzeug.serving import run_simple

moto, backend = create_backend_app("s3"), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
faults = {"flaky": "", "broken": ""}  # Paths that hold these fail once, or always.
failed = set()


def control(query):
    faults.update({name: query.get(name, "") for name in faults})
    for number in range(1100 if "fill" in query else 0):
        backend.put_object("music", query["fill"].format(number), b"{}")
    return json.dumps(len(failed)).encode()


def app(environ, respond):
    method, path, query = environ["REQUEST_METHOD"], environ["PATH_INFO"], environ["QUERY_STRING"]
    if path == "/_control":
        respond("200 OK", [])
        return [control(dict(parse_qsl(query)))]
    request = f"{method} {path}?{query}"
    chance = zlib.crc32(request.encode()) % 4
    is_flaky = faults["flaky"] and faults["flaky"] in request and request not in failed and chance < 2
    if not is_flaky and not (faults["broken"] and faults["broken"] in request):
        return moto(environ, respond)
    failed.add(request)
    environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
    respond("503 Service Unavailable" if chance else "500 Internal Server Error", [])
    return [b"<Error><Code>InternalError</Code><Message>We encountered an internal error.</Message></Error>"]


logging.getLogger("werkzeug").setLevel(logging.WARNING)
backend.create_bucket("music", "us-east-1")
run_simple(sys.argv[1], int(sys.argv[2]), app, threaded=True)
