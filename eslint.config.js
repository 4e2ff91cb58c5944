import { readdirSync } from "node:fs";
import js from "@eslint/js";
import { createTypeScriptImportResolver } from "eslint-import-resolver-typescript";
import { importX } from "eslint-plugin-import-x";
import typescript from "typescript-eslint";

// A folder of `src` may import only from the folders after it.
const layers = [
  "cli",
  "library",
  "workflows",
  "features",
  "phases",
  "cutover",
  "unreplicated",
  "migration",
  "preflight",
  "verify",
  "catalog",
  "compatibility",
  "changes",
  "copy",
  "apply",
  "lifecycle",
  "freeze",
  "report",
  "state",
  "plan",
  "postgres",
  "processes",
];
const inside = (folder) => readdirSync(new URL(`src/${folder}`, import.meta.url));
const apart = (folder, message) =>
  inside(folder).map((one) => ({
    target: `src/${folder}/${one}`,
    from: inside(folder).flatMap((other) => (other === one ? [] : `src/${folder}/${other}`)),
    message,
  }));

const zones = [
  ...layers.slice(1).map((layer, index) => ({
    target: `src/${layer}`,
    from: layers.slice(0, index + 1).map((above) => `src/${above}`),
    // Anything may take part in a cutover, and the seal asks for its proof.
    except: ["./participant.ts", "./proof.ts"],
    message: "Imports point down: see docs/contributing/development.md.",
  })),
  ...apart("features", "A feature reaches another only through migration/features.ts."),
  ...apart("phases", "What two phases share belongs in migration/."),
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
    plugins: { "import-x": importX },
    settings: { "import-x/extensions": [".ts"], "import-x/resolver-next": [createTypeScriptImportResolver()] },
    rules: {
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/switch-exhaustiveness-check": ["error", { considerDefaultExhaustiveForUnions: true }],
      "import-x/no-cycle": ["error", { ignoreExternal: true }],
      "import-x/no-restricted-paths": ["error", { zones }],
      "no-console": "error",
    },
  },
  {
    files: ["src/**/*.ts"],
    ignores: ["src/postgres/driver/**"],
    rules: {
      "no-restricted-imports": ["error", { patterns: ["pg/*", "pg-protocol", "pg-copy-streams", "pgpass"] }],
      "no-restricted-syntax": [
        "error",
        {
          selector:
            "MemberExpression[property.name='connection']:matches([object.name='client'], [object.property.name='client']), TSAsExpression TSIntersectionType TSQualifiedName[left.name='pg']",
          message: "What pg does not document is used only in postgres/driver.",
        },
      ],
    },
  },
);
