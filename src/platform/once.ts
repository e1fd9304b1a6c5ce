// For what is made or loaded only on first use.

/** Puts off `make` until its result is first needed, and then keeps that. */
export function once<T>(make: () => T): () => T {
  let made: { value: T } | undefined
  return () => {
    made ??= { value: make() }
    return made.value
  }
}
