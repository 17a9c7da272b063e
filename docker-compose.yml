# PostgreSQL, a front node, workers and a team's FTP server. docs/nodes.md shows how to try it.

x-node: &node
  build: .
  init: true
  restart: unless-stopped
  environment:
    PGPASSWORD: ${DDS_DATABASE_PASSWORD:?set it in the environment or in .env}
  volumes:
    - site:/srv/dds

services:
  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: dds
      POSTGRES_DB: dds
      POSTGRES_PASSWORD: ${DDS_DATABASE_PASSWORD:?set it in the environment or in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "database", "--port", "5432", "--username", "dds"]
      interval: 2s
      retries: 30

  front:
    <<: *node
    command: ["dds", "serve", "--role", "ftp,web,scheduler,link"]
    ports:  # add that of each link or feed that listens
      - "127.0.0.1:2121:2121"
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:50000-50019:50000-50019"
    depends_on:
      database:
        condition: service_healthy

  worker:
    <<: *node
    command: ["dds", "serve", "--role", "worker"]
    deploy:
      replicas: 2
    depends_on:
      - front

  # Takes anonymous uploads, so no port of it is published.
  receiver:
    build: .
    init: true
    command: ["python", "-m", "pyftpdlib", "--interface", "0.0.0.0", "--port", "2122", "--directory", "/tmp", "--write"]
    healthcheck:
      disable: true

volumes:
  database:
  site:
