// For all the JavaScript and TypeScript in the repository. Run it from the root.

import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

export default defineConfig(
  globalIgnores(["**/target", "**/dist", "**/descriptor.ts"]),
  js.configs.recommended,
  { languageOptions: { globals: globals.node, parserOptions: { ecmaFeatures: { jsx: true } } } },
  {
    files: ["**/*.ts", "**/*.mts"],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { "@typescript-eslint/restrict-template-expressions": ["error", { allowNumber: true }] },
  },
);
