# Two images of one static binary each:
#   docker build --target graphql-tx .
#   docker build --target graphql-tx-operator .

FROM --platform=$BUILDPLATFORM node:22-alpine AS console
WORKDIR /src/console
COPY console/package*.json ./
RUN npm ci --omit=dev --ignore-scripts
COPY clients/typescript/src ../clients/typescript/src
COPY console ./
RUN node build.js

FROM rust:1.95-alpine AS build
RUN apk add --no-cache ca-certificates musl-dev
WORKDIR /src
COPY . .
COPY --from=console /src/console/dist console/dist
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --locked --release --package graphql-tx --package graphql-tx-operator \
    && cp target/release/graphql-tx target/release/graphql-tx-operator /

FROM scratch AS graphql-tx-operator
COPY --from=build /graphql-tx-operator /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/graphql-tx-operator"]

FROM scratch AS graphql-tx
# For Postgres, hooks and key sets whose certificates come from a public CA.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /graphql-tx /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/graphql-tx"]
CMD ["serve"]
