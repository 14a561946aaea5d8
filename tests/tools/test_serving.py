"""Running a gateway in public: certificates, the access log, metrics, health and a reverse proxy."""

import json
import socket
import ssl
import subprocess

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from conftest import KEYS, Home, connect, eventually, fetch, make_certificate, outcome, read


def test_a_renewed_certificate_is_used_with_no_restart_and_a_broken_one_is_not(home, tmp_path):
    cert, key = make_certificate(tmp_path)
    with home.gateway("--tls-cert", cert, "--tls-key", key) as gateway:
        address = ("127.0.0.1", int(gateway.endpoint.rsplit(":", 1)[1]))
        first = cert.read_text()
        key.write_text("half written")
        assert ssl.get_server_certificate(address) == first
        make_certificate(tmp_path)
        assert cert.read_text() != first
        eventually(lambda: ssl.get_server_certificate(address) == cert.read_text())


def test_the_log_and_the_metrics_count_each_request_and_hold_no_secret(home, bucket, tmp_path):
    log = tmp_path / "access.log"
    with home.gateway("--access-log", log, "--metrics", "127.0.0.1:0") as gateway:
        s3, key = connect(gateway.endpoint), "a\n\x1b\x9b"
        s3.put_object(Bucket=bucket, Key=key, Body=b"data")
        url = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": key})
        link = home.json("link", f"{bucket}/{key}")
        assert [fetch(it).body for it in (url, link["url"])] == [b"data"] * 2
        assert fetch(f"{gateway.endpoint}/{bucket}").status == 403

        eventually(lambda: len(log.read_text().splitlines()) == 4)
        text = log.read_text()
        fields = ("operation", "caller", "status", "received_bytes", "key")
        assert [tuple(json.loads(line)[it] for it in fields) for line in text.splitlines()] == [
            ("PutObject", "owner", 200, 4, key),
            ("GetObject", "owner", 200, 0, key),
            ("GetLink", f"link:{link['id']}", 200, 0, key),
            ("ListObjects", "anonymous", 403, 0, ""),
        ]
        assert text.isascii() and "Signature" not in text and link["url"].split("/")[4] not in text
        metrics = fetch(gateway.metrics).body.decode()
        assert 'datacube_s3_requests_total{operation="ListObjects",status="403"} 1' in metrics
        assert "datacube_s3_requests_in_progress 0" in metrics

        log.rename(tmp_path / "rotated")
        assert fetch(f"{gateway.endpoint}/.health").body == b"ok\n"
        eventually(lambda: log.exists() and "Health" in log.read_text())


def test_what_looks_like_a_link_is_cut_short_in_the_log_and_nowhere_else(home, tmp_path):
    log, token = tmp_path / "access.log", "0123456789abc" * 4
    with home.gateway("--access-log", log) as gateway:
        s3 = connect(gateway.endpoint)
        s3.create_bucket(Bucket=token)
        rule = {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}
        s3.put_bucket_cors(Bucket=token, CORSConfiguration={"CORSRules": [rule]})
        reply = fetch(f"{gateway.endpoint}/{token}/a", headers={"Origin": "http://other"})
        assert reply.headers["Access-Control-Allow-Origin"] == "*"
        s3.delete_bucket(Bucket=token)
        assert fetch(f"{gateway.endpoint}//.link/{token}/a").status == 400
        eventually(lambda: len(log.read_text().splitlines()) == 5)
        assert token not in log.read_text() and f".link/{token[:20]}.../a" in log.read_text()


def test_the_health_check_fails_while_the_network_is_down(tmp_path):
    home = Home(tmp_path)
    try:
        home.run("dev", "up", "--nodes", "1")
        with home.gateway() as gateway:
            home.run("dev", "stop", "node-1")
            assert fetch(f"{gateway.endpoint}/.health").status == 503
            home.run("dev", "start", "node-1")
            eventually(lambda: fetch(f"{gateway.endpoint}/.health").status == 200)
    finally:
        home.run("dev", "down")


NGINX = """daemon off; master_process off; pid {0}/pid; error_log stderr; events {{}}
http {{
  access_log off; client_body_temp_path {0}; proxy_temp_path {0};
  fastcgi_temp_path {0}; uwsgi_temp_path {0}; scgi_temp_path {0};
  server {{
    listen 127.0.0.1:{1} ssl; listen 127.0.0.1:{2};
    ssl_certificate {0}/cert.pem; ssl_certificate_key {0}/key.pem;
    ignore_invalid_headers off; client_max_body_size 0;
    location / {{
      proxy_pass {3}; proxy_http_version 1.1; proxy_request_buffering off; proxy_buffering off;
      proxy_set_header Host $http_host;
      proxy_set_header X-Forwarded-Host "";
      proxy_set_header X-Forwarded-For 192.0.2.7;
      proxy_set_header X-Forwarded-Proto $scheme;
    }}
  }}
}}"""


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_behind_nginx_the_clients_own_address_and_scheme_count(home, s3, bucket, tmp_path):
    cert, _ = make_certificate(tmp_path)
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        ports = [it.getsockname()[1] for it in (one, two)]
    condition = {"IpAddress": {"aws:SourceIp": "192.0.2.7"}}
    statement = {"Effect": "Allow", "Principal": "*", "Action": "s3:ListBucket", "Resource": "*"}
    policy = json.dumps({"Statement": statement | {"Condition": condition}})
    s3.put_bucket_policy(Bucket=bucket, Policy=policy)
    with home.gateway("--trusted-proxy", "127.0.0.1") as gateway:
        (tmp_path / "nginx.conf").write_text(NGINX.format(tmp_path, *ports, gateway.endpoint))
        with subprocess.Popen(["nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf"]) as nginx:
            try:
                eventually(lambda: is_listening(ports[1]))
                secure = connect(f"https://127.0.0.1:{ports[0]}", verify=str(cert))
                plain = f"http://127.0.0.1:{ports[1]}"
                key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": bytes(32)}
                secure.put_object(Bucket=bucket, Key="a//b é", Body=bytes(3 << 20), **key)
                assert read(secure, bucket, "a//b é", **key) == bytes(3 << 20)
                refusal = outcome(connect(plain).put_object, Bucket=bucket, Key="key", **key)
                assert refusal == "400 InvalidArgument"
                assert [fetch(f"{it}/{bucket}").status for it in (plain, gateway.endpoint)] == [
                    200,
                    403,
                ]
            finally:
                nginx.terminate()

        request = AWSRequest("GET", f"https://s3.example/{bucket}")
        S3SigV4Auth(Credentials(*KEYS), "s3", "us-east-1").add_auth(request)
        headers = dict(request.headers) | {"X-Forwarded-Host": "s3.example"}
        assert fetch(f"{gateway.endpoint}/{bucket}", headers=headers).status == 200


def test_a_key_that_is_refused_is_named_in_the_log_unless_it_may_be_a_secret(home, tmp_path):
    log, key = tmp_path / "access.log", home.json("access", "create", "soon-revoked")
    swapped = {"access_key": key["secret_key"], "secret_key": key["access_key"]}
    home.run("access", "rm", "soon-revoked")
    with home.gateway("--access-log", log) as gateway:
        for keys in (key, swapped):
            s3 = connect(gateway.endpoint, keys=keys)
            assert outcome(s3.list_buckets) == "403 InvalidAccessKeyId"
        eventually(lambda: len(log.read_text().splitlines()) == 2)
    callers = [json.loads(line)["caller"] for line in log.read_text().splitlines()]
    assert callers == [f"refused:{key['access_key']}", "anonymous"]
