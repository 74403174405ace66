// For all the TypeScript in the repository. `make lint-clients` runs it from the root.
import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import typescript from "typescript-eslint";

export default defineConfig(
  globalIgnores(["**/dist/"]),
  { files: ["**/*.ts", "**/*.tsx"], extends: [js.configs.recommended, typescript.configs.strict] },
  {
    // Rules that need types are slow, so they are kept for the code in which a stray promise could cost money.
    files: ["**/typescript/src/*.ts"],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/no-confusing-void-expression": "off",
      "@typescript-eslint/restrict-template-expressions": ["error", { allowNumber: true }],
    },
  },
);
