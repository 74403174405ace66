// PostGraphile as its documentation sets it up for production: node server.js DATABASE_URL PORT
import { createServer } from "node:http";
import { postgraphile } from "postgraphile";
import { makePgService } from "postgraphile/adaptors/pg";
import { grafserv } from "postgraphile/grafserv/node";
import { PostGraphileAmberPreset } from "postgraphile/presets/amber";

const [connectionString, port] = process.argv.slice(2);
const instance = postgraphile({
  extends: [PostGraphileAmberPreset],
  pgServices: [makePgService({ connectionString, schemas: ["public"], pubsub: false })],
  grafserv: { graphqlPath: "/v1/graphql", graphiql: false, watch: false, websockets: false },
  grafast: { explain: false },
});
await instance.getSchema();

const server = createServer();
await instance.createServ(grafserv).addTo(server);
server.listen(Number(port), "127.0.0.1", () => console.log("listening"));

// The input closes however the benchmark ends.
process.stdin.on("end", () => process.exit()).resume();
