FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates tzdata && rm -rf /var/lib/apt/lists/*
COPY --from=build /installed/bin/rowgate /usr/local/bin/
USER 65534:65534
ENV ROWGATE_LISTEN=0.0.0.0:6543 ROWGATE_POLICY=/etc/rowgate/policy
EXPOSE 6543
ENTRYPOINT ["rowgate"]
CMD ["serve"]
