# From the root of a checkout: docker build -f server/deploy/Dockerfile -t snowflaked:1.2.0 .
# In a cluster, give --cluster-id after the first start. See docs/deployment.md.

# The full image has compilers, for a platform on which a dependency has no wheel.
FROM python:3.13-bookworm AS build
WORKDIR /src
COPY pyproject.toml requirements.lock README.md ./
COPY idl idl
COPY client/python client/python
COPY server/snowflaked server/snowflaked
RUN python -m venv /opt/snowflaked \
 && /opt/snowflaked/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM python:3.13-slim-bookworm
COPY --from=build /opt/snowflaked /opt/snowflaked
RUN useradd --uid 10001 --user-group --no-create-home snowflaked \
 && install -d -m 700 -o snowflaked -g snowflaked /var/lib/snowflaked
ENV PATH=/opt/snowflaked/bin:$PATH \
    SNOWFLAKED_HOST=0.0.0.0 \
    SNOWFLAKED_STATE_DIR=/var/lib/snowflaked
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME /var/lib/snowflaked
EXPOSE 7609 9990
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["python", "-c", \
  "import http.client, os, sys; c = http.client.HTTPConnection('127.0.0.1', int(os.getenv('SNOWFLAKED_HTTP_PORT', 9990))); c.request('GET', '/readyz'); r = c.getresponse(); print(r.read().decode()); sys.exit(r.status != 200)"]
ENTRYPOINT ["snowflaked"]
CMD ["serve"]
