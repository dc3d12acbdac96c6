# From the project's root: docker build -f deploy/Dockerfile -t warmcache .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock build.rs ./
COPY proto proto
COPY src src
# The manifest names the tests, the examples and the other packages, so cargo wants them present.
COPY tests tests
COPY examples examples
COPY bench bench
COPY clients/python clients/python
COPY fuzz fuzz
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
# For https:// addresses, in --warm-from and in the client commands.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
  && rm -rf /var/lib/apt/lists/*
COPY --from=build /installed/bin/warmcache /usr/local/bin/warmcache
RUN install -d -o 10001 -g 10001 -m 0700 /data
USER 10001:10001
VOLUME /data
# On this address the server starts only with a token, a client CA or --allow-unauthenticated.
ENV WARMCACHE_LISTEN=0.0.0.0:50051 WARMCACHE_SNAPSHOT_DIR=/data
EXPOSE 50051
# Stop with a time limit that covers the final snapshot: docker stop -t 120
ENTRYPOINT ["warmcache"]
CMD ["serve"]
