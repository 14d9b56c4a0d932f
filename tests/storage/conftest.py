import uuid

import fsspec
import pytest


@pytest.fixture(scope="module")
def bucket():
    """The URL of a bucket on a server of our own."""
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        options = {"endpoint_url": endpoint, "key": "test", "secret": "test"}
        patch.setitem(fsspec.config.conf, "s3", options)
        s3fs.S3FileSystem(**options).mkdir(name := uuid.uuid4().hex)
        yield f"s3://{name}"
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture(params=["disk", "memory", "s3"])
def folder(request, tmp_path):
    """An empty folder on each kind of file system."""
    if request.param == "disk":
        return str(tmp_path)
    root = request.getfixturevalue("bucket") if request.param == "s3" else "memory:/"
    return f"{root}/{uuid.uuid4().hex}"
