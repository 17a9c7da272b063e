FROM python:3.11-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY src /source/src
COPY deploy /source/deploy
COPY config /source/config
COPY schemas /source/schemas
RUN python -m venv /opt/dds && /opt/dds/bin/pip install --no-cache-dir '/source[postgresql,s3]'

FROM python:3.11-slim
COPY --from=build /opt/dds /opt/dds
RUN useradd --uid 10001 --home-dir /srv/dds --no-create-home dds && install -d -o dds -g dds /srv/dds
COPY --chown=dds:dds deploy/dds.toml /srv/dds/dds.toml
ENV PATH=/opt/dds/bin:$PATH
USER 10001
WORKDIR /srv/dds
VOLUME /srv/dds
EXPOSE 2121 8080 50000-50019
HEALTHCHECK --interval=30s --timeout=20s --start-period=30s CMD ["dds", "status", "--health"]
CMD ["dds", "serve"]
