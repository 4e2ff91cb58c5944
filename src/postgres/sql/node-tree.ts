/** A node of a parse tree, as `pg_rewrite` stores a view's query. */
export interface TreeNode {
  type: string;
  fields: Record<string, Tree>;
}

export type Tree = TreeNode | Tree[] | string | undefined;

export function parseNodeTree(text: string): Tree {
  const tokens = text.match(/[(){}]|(?:\\.|[^ \n\t(){}\\])+/gs) ?? [];
  let at = 0;
  const before = (end: string): boolean => at < tokens.length && tokens[at] !== end;
  const read = (): Tree => {
    const token = tokens[at++];
    if (token === "(") {
      const list: Tree[] = [];
      while (before(")")) list.push(read());
      at++;
      return list;
    }
    if (token !== "{") return token === "<>" ? undefined : token;
    const node: TreeNode = { type: tokens[at++] ?? "", fields: {} };
    while (before("}")) {
      const name = tokens[at++] ?? "";
      // A constant's bytes follow its length as bare words.
      if (name.startsWith(":")) node.fields[name.slice(1)] = read();
    }
    at++;
    return node;
  };
  return read();
}

/** The nodes of a list, or the one node. */
export function nodesOf(tree: Tree): TreeNode[] {
  if (Array.isArray(tree)) return tree.flatMap(nodesOf);
  return typeof tree === "object" ? [tree] : [];
}

/** Every node in a tree, but none inside a node of the type `stopAt`. */
export function descendants(tree: Tree, stopAt?: string): TreeNode[] {
  return nodesOf(tree).flatMap((node) => [
    node,
    ...(node.type === stopAt ? [] : descendants(Object.values(node.fields), stopAt)),
  ]);
}
