import { planJsonSchema } from "../plan/json-schema.js";
import { SCHEMA_FILE } from "../plan/template.js";
import { Terminal } from "./terminal.js";

export function addSchema(terminal: Terminal): void {
  terminal
    .command("schema", "Print the JSON Schema of the plan, for editors.", `rcdml schema > ${SCHEMA_FILE}`)
    .action(() => {
      const schema = planJsonSchema();
      terminal.printVerbatim(schema, JSON.stringify(schema, null, 2));
    });
}
