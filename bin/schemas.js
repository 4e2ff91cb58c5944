// Writes the JSON Schemas of what the commands print, from the types that they are compiled against.
import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import ts from "typescript";

export const SCHEMAS_FILE = "docs/results.schema.json";
const SOURCES = ["src/library/types.ts", "src/cli/results.ts"];

export function resultSchemas() {
  const program = ts.createProgram(SOURCES, {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    lib: ["lib.es5.d.ts"],
    types: [],
  });
  const checker = program.getTypeChecker();
  const exported = SOURCES.flatMap((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))),
  );
  const declared = (name) => checker.getDeclaredTypeOfSymbol(exported.find((symbol) => symbol.name === name));
  const named = new Map();

  function described(symbol, schema) {
    const description = ts.displayPartsToString(symbol.getDocumentationComment(checker)).replaceAll("\n", " ");
    return description ? { description, ...schema } : schema;
  }

  function objectOf(type) {
    const values = type.getStringIndexType();
    if (values) return { type: "object", additionalProperties: schemaOf(values) };
    const fields = type.getProperties();
    const properties = fields.map((field) => [field.name, described(field, schemaOf(checker.getTypeOfSymbol(field)))]);
    const required = fields.filter(({ flags }) => !(flags & ts.SymbolFlags.Optional)).map(({ name }) => name);
    return { type: "object", properties: Object.fromEntries(properties), required };
  }

  function unionOf(types) {
    const all = types.filter(({ flags }) => !(flags & ts.TypeFlags.Undefined)).map(schemaOf);
    const constants = all.flatMap((schema) => schema.enum ?? []);
    const choices = all.filter((schema) => !schema.enum);
    if (constants.includes(true) && constants.includes(false)) choices.unshift({ type: "boolean" });
    else if (constants.length > 0) choices.unshift({ enum: constants });
    return choices.length === 1 ? choices[0] : { anyOf: choices };
  }

  function schemaOf(type) {
    const { String, Number, Null, BooleanLiteral, StringLiteral } = ts.TypeFlags;
    if (type.flags & (String | Number | Null)) return { type: checker.typeToString(type) };
    if (type.flags & (BooleanLiteral | StringLiteral)) return { enum: [JSON.parse(checker.typeToString(type))] };
    if (type.isUnion()) return unionOf(type.types);
    if (checker.isArrayType(type)) return { type: "array", items: schemaOf(checker.getTypeArguments(type)[0]) };
    // Spelt out, a result that contains its own kind would have no end.
    if (type.isIntersection())
      return type.getProperty("databases") ? { allOf: type.types.map(schemaOf) } : objectOf(type);
    if (!(type.flags & ts.TypeFlags.Object)) throw new Error(`${checker.typeToString(type)} has no JSON Schema.`);
    if (!(type.symbol.flags & ts.SymbolFlags.Interface)) return objectOf(type);
    const { name } = type.symbol;
    if (!named.has(name)) named.set(name, {}).set(name, objectOf(type));
    return { $ref: `#/definitions/${name}` };
  }

  const results = {};
  for (const method of declared("Migration").getProperties()) {
    // The last overload is the widest.
    const promise = checker.getTypeOfSymbol(method).getCallSignatures().at(-1).getReturnType();
    const command = method.name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
    results[command] = schemaOf(checker.getTypeArguments(promise)[0]);
  }
  const schemas = {
    $schema: "http://json-schema.org/draft-07/schema#",
    description:
      "What rcdml prints with --json, under the name of each command. Later versions may add fields. With the plan's " +
      "databases, a result is true of them all, and its field databases has each one's own. Written by npm run schemas.",
    definitions: { ...results, ...objectOf(declared("Results")).properties, ...Object.fromEntries(named) },
  };
  return `${JSON.stringify(schemas, null, 2)}\n`;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(SCHEMAS_FILE, resultSchemas());
