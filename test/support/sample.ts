/** `ALL=1` runs the slow tests too, and every variant by itself. Without it, the suite takes about ten minutes. */
export const ALL = Boolean(process.env.ALL);
export const SEED = Number(process.env.SEED ?? 20261221);

/** Every `nth` of some variants of one test, from a place that the seed and `shift` choose. */
export function sample<Variant>(variants: readonly Variant[], nth: number, shift = 0) {
  return variants.filter((_, index) => ALL || (index + SEED + shift) % nth === 0);
}
