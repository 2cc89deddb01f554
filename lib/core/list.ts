// A doubly linked list whose links live in the nodes, so that a node leaves in O(1).

export interface Linked<N> {
  previous: N | undefined;
  next: N | undefined;
}

export interface List<N> {
  first: N | undefined;
  last: N | undefined;
}

export function append<N extends Linked<N>>(list: List<N>, node: N): void {
  const { last } = list;
  node.previous = last;
  if (last === undefined) list.first = node;
  else last.next = node;
  list.last = node;
}

export function insertBefore<N extends Linked<N>>(list: List<N>, node: N, next: N): void {
  const { previous } = next;
  node.previous = previous;
  node.next = next;
  next.previous = node;
  if (previous === undefined) list.first = node;
  else previous.next = node;
}

export function unlink<N extends Linked<N>>(list: List<N>, node: N): void {
  const { previous, next } = node;
  if (previous === undefined) list.first = next;
  else previous.next = next;
  if (next === undefined) list.last = previous;
  else next.previous = previous;
  node.previous = undefined;
  node.next = undefined;
}
