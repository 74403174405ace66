// Bundles the console into dist/, from where sidecar/build.rs embeds it.
import { readFile, writeFile } from "node:fs/promises";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

const { outputFiles } = await build({
  absWorkingDir: fileURLToPath(new URL(".", import.meta.url)),
  entryPoints: { console: "src/main.tsx" },
  outdir: "dist",
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  // The client is bundled from its source, with this folder's copies of its dependencies.
  alias: { graphql: "graphql", "lossless-json": "lossless-json" },
  write: false,
});

// A file that is left alone does not make cargo compile the sidecar again.
for (const { path, text } of outputFiles) {
  if (text !== (await readFile(path, "utf8").catch(() => undefined))) await writeFile(path, text);
}
