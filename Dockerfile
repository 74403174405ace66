# Two images of one binary each:
#   docker build --target graphql-tx .
#   docker build --target graphql-tx-operator .

FROM --platform=$BUILDPLATFORM node:22-alpine AS console
WORKDIR /src/console
COPY console/package*.json ./
RUN npm ci --omit=dev --ignore-scripts
COPY clients/typescript/src ../clients/typescript/src
COPY console ./
RUN node build.js

# glibc, as in the tests and the benchmarks. musl's allocator is slow when threads share it.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
COPY --from=console /src/console/dist console/dist
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --locked --release --package graphql-tx --package graphql-tx-operator \
    && cp target/release/graphql-tx target/release/graphql-tx-operator /

# It has glibc, OpenSSL and the public CAs, and no shell.
FROM gcr.io/distroless/cc-debian12 AS base
USER 65532:65532

FROM base AS graphql-tx-operator
COPY --from=build /graphql-tx-operator /usr/local/bin/
ENTRYPOINT ["/usr/local/bin/graphql-tx-operator"]

FROM base AS graphql-tx
COPY --from=build /graphql-tx /usr/local/bin/
ENTRYPOINT ["/usr/local/bin/graphql-tx"]
CMD ["serve"]
