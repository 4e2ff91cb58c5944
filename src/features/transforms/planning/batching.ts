import { descendants, nodesOf, type Tree, type TreeNode } from "../../../postgres/sql/node-tree.js";
import { Unfit } from "./unfit.js";

const [RELATION, SUBQUERY, CTE] = ["0", "1", "6"];
const [LEFT_JOIN, FULL_JOIN, RIGHT_JOIN] = ["1", "2", "3"];
const UNION = "1";

/** What looks at more than one row, by the field of a query that shows it. */
const ACROSS_ROWS = {
  groupClause: "GROUP BY",
  groupingSets: "GROUP BY",
  hasAggs: "an aggregate",
  havingQual: "HAVING",
  hasWindowFuncs: "a window function",
  distinctClause: "DISTINCT",
  limitCount: "LIMIT",
  limitOffset: "OFFSET",
  rowMarks: "a locking clause",
};

function batched(
  what: string,
  fix = "Make each result come from one row alone. To drop duplicates, use dedupe.",
): Unfit {
  return new Unfit(`${what}, so its result would depend on how rows are batched`, fix);
}

/**
 * Requires that a query treats each row of the relation `rows` by itself. Then its result for many rows is its results
 * for each, put together: so it can run chunk by chunk, and what a deleted row gave can be worked out from that row.
 */
export function requireRowByRow(query: TreeNode, rows: number, nameOf: (oid: number) => string): void {
  /** Whether a query reads `rows`. The others in the list are those around it, from the inside out. */
  const reads = (scopes: TreeNode[]): boolean => {
    const { fields } = scopes[0] as TreeNode;
    const inner = (tree: Tree, around = scopes): boolean => reads([...nodesOf(tree), ...around]);

    const readsEntry = ({ fields: entry }: TreeNode): boolean => {
      if (entry.rtekind === SUBQUERY) return inner(entry.subquery);
      if (entry.rtekind === CTE && entry.self_reference !== "true") {
        const around = scopes.slice(Number(entry.ctelevelsup));
        const cte = nodesOf(around[0]?.fields.cteList).find((each) => each.fields.ctename === entry.ctename);
        const recursive = cte?.fields.cterecursive === "true" ? descendants(cte) : [];
        if (recursive.some((node) => node.fields.ctename === "rows"))
          throw batched("reads rows in a recursive query", "Put the recursion in a lateral subquery.");
        return inner(cte?.fields.ctequery, around);
      }
      if (entry.rtekind !== RELATION) return false;
      if (Number(entry.relid) !== rows)
        throw new Unfit(
          `reads ${nameOf(Number(entry.relid))}, so its result would depend on when it runs`,
          "Read only rows. Give a fixed lookup as a VALUES list.",
        );
      return true;
    };

    const readsItem = ({ type, fields: item }: TreeNode): boolean => {
      if (type === "RANGETBLREF") return readsEntry(nodesOf(fields.rtable)[Number(item.rtindex) - 1] as TreeNode);
      const parts = nodesOf(type === "FROMEXPR" ? item.fromlist : [item.larg, item.rarg]).map(readsItem);
      if (!parts.includes(true)) return false;
      if (type === "SETOPERATIONSTMT") {
        if (item.op !== UNION || item.all !== "true")
          throw batched("uses UNION, INTERSECT or EXCEPT", "Use UNION ALL. To drop duplicates, use dedupe.");
        if (parts.includes(false)) throw batched("has a part of a UNION ALL that does not read rows");
        return true;
      }
      if (parts.filter(Boolean).length > 1) throw batched("joins rows with rows");
      const optional = { [LEFT_JOIN]: parts[1], [RIGHT_JOIN]: parts[0], [FULL_JOIN]: true };
      if (typeof item.jointype === "string" && optional[item.jointype])
        throw batched("has rows on the optional side of an outer join");
      return true;
    };

    for (const link of descendants(Object.values(fields), "QUERY").filter(({ type }) => type === "SUBLINK"))
      if (inner(link.fields.subselect)) throw batched("reads rows in a subquery of an expression");
    const found = nodesOf(fields.setOperations ?? fields.jointree).some(readsItem);
    const across = Object.entries(ACROSS_ROWS).find(([field]) => fields[field] && fields[field] !== "false");
    if (found && across) throw batched(`uses ${across[1]} over rows`);
    return found;
  };
  if (!reads([query]))
    throw batched("does not read rows", "A transform reads its table by that name: select … from rows");
}
