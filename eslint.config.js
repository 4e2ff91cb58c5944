import js from "@eslint/js";
import typescript from "typescript-eslint";

// A folder of `src` may import only from the folders after it.
const layers = [
  "cli",
  "workflows",
  "phases",
  "catalog",
  "changes",
  "copy",
  "apply",
  "cutover",
  "validate",
  "report",
  "state",
  "plan",
  "postgres",
];

export default typescript.config(
  { ignores: ["dist"] },
  js.configs.recommended,
  { files: ["**/*.js"], languageOptions: { globals: { process: "readonly", URL: "readonly" } } },
  { files: ["test/**/*.ts", "bench/**/*.ts", "*.ts"], extends: [typescript.configs.recommended] },
  {
    files: ["src/**/*.ts"],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/switch-exhaustiveness-check": ["error", { considerDefaultExhaustiveForUnions: true }],
      "no-console": "error",
    },
  },
  layers.slice(1).map((layer, index) => ({
    files: [`src/${layer}/**/*.ts`],
    rules: {
      "no-restricted-imports": ["error", { patterns: layers.slice(0, index + 1).map((above) => `**/${above}/*`) }],
    },
  })),
);
