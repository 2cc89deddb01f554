// Random programs that build chains of futures inside a TaskGroup. A program is plain data, made from a seed, so
// that it does the same whatever order its parts run in. `play` runs one, and notes each rule that it sees broken.
import type * as Unpark from '../../lib/index.js';

type Library = Pick<typeof Unpark, 'CompletableFuture' | 'TaskGroup' | 'createLimiter' | 'sleep'>;
type Future = Unpark.CompletableFuture<any>;
type ExecutorName = 'default' | 'limiter' | 'delay';

/** What a stage's function or a supplier does. */
type Action =
  | { does: 'return' | 'throw' }
  | { does: 'work'; ms: number; obeys: boolean; fails: boolean }
  | { does: 'chain'; chain: Chain };

type Chain =
  | { kind: 'supplier'; action: Action; executor: ExecutorName; isShared: boolean }
  | { kind: 'completed' | 'nobody completes' }
  | { kind: 'promise'; ms: number }
  | { kind: 'outside' | 'sibling'; index: number }
  | { kind: 'stage'; method: string; inputs: Chain[]; action: Action; executor: ExecutorName }
  | { kind: 'allOf' | 'anyOf' | 'copy' | 'diamond'; inputs: Chain[] }
  | { kind: 'orTimeout' | 'completeOnTimeout'; inputs: Chain[]; ms: number; upstream: boolean };

interface Child {
  chain: Chain;
  ending: 'none' | 'cancel' | 'orTimeout' | 'completeOnTimeout' | 'complete';
  ms: number;
  upstream: boolean;
}

export interface Program {
  children: Child[];
  body: Chain | 'returns' | 'returns allOf' | 'awaits';
  concurrency: number;
  timeout: number;
  usesUpstream: boolean;
}

const ONE_INPUT = [
  'thenApply',
  'thenAccept',
  'thenRun',
  'thenCompose',
  'handle',
  'whenComplete',
  'exceptionally',
  'exceptionallyCompose',
];
const TWO_INPUTS = [
  'thenCombine',
  'thenAcceptBoth',
  'runAfterBoth',
  'applyToEither',
  'acceptEither',
  'runAfterEither',
];

/** Only work that obeys its signal is endless, so every program must end once its group has aborted. */
export function programOf(seed: number): Program {
  let state = Math.imul(seed, 0x9e3779b1) | 1;
  const below = (bound: number) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 4) % bound;
  };
  const oneIn = (n: number) => below(n) === 0;
  const pick = <const T>(...options: T[]) => options[below(options.length)]!;
  const ms = () => 1 + below(60);
  const executor = () => pick('default', 'default', 'default', 'limiter', 'delay');
  const usesUpstream = oneIn(3);
  const upstream = () => usesUpstream && oneIn(2);

  const action = (depth: number, hasSignal: boolean): Action => {
    const does = pick('return', 'work', 'work', 'work', 'chain', oneIn(3) ? 'throw' : 'work');
    if (does === 'chain') return depth > 0 ? { does, chain: chain(depth - 1) } : { does: 'return' };
    if (does !== 'work') return { does };
    const obeys = hasSignal && oneIn(2);
    return { does, obeys, ms: obeys && oneIn(4) ? Infinity : ms(), fails: oneIn(12) };
  };
  const leaf = (depth: number): Chain => {
    const kind = oneIn(3)
      ? pick('completed', 'nobody completes', 'promise', 'outside', 'sibling')
      : 'supplier';
    if (kind === 'supplier') {
      return { kind, action: action(depth, true), executor: executor(), isShared: oneIn(10) };
    }
    if (kind === 'promise') return { kind, ms: oneIn(3) ? Infinity : ms() };
    return kind === 'outside' || kind === 'sibling' ? { kind, index: below(3) } : { kind };
  };
  const chain = (depth: number): Chain => {
    if (depth === 0 || oneIn(8)) return leaf(depth);
    const inputs = (count: number) => Array.from({ length: count }, () => chain(depth - 1));
    const kind = pick('stage', 'stage', 'stage', 'time', 'time', pick('allOf', 'anyOf', 'copy', 'diamond'));
    if (kind === 'time') {
      const method = pick('orTimeout', 'completeOnTimeout', 'completeOnTimeout');
      return { kind: method, inputs: inputs(1), ms: ms(), upstream: upstream() };
    }
    if (kind !== 'stage') return { kind, inputs: inputs(kind === 'copy' ? 1 : 2) };
    const count = oneIn(4) ? 2 : 1;
    const method = pick(...(count === 1 ? ONE_INPUT : TWO_INPUTS)) + pick('', 'Async');
    return { kind, method, inputs: inputs(count), action: action(depth - 1, false), executor: executor() };
  };
  const child = (): Child => ({
    chain: chain(1 + below(4)),
    ending: pick(
      'none',
      'none',
      'none',
      'cancel',
      'cancel',
      'completeOnTimeout',
      pick('orTimeout', 'complete'),
    ),
    ms: ms(),
    upstream: upstream(),
  });
  return {
    children: Array.from({ length: 1 + below(4) }, child),
    body: oneIn(4) ? chain(3) : pick('returns', 'returns allOf', 'awaits'),
    concurrency: pick(1, 2, Infinity),
    timeout: oneIn(4) ? 2 * ms() : Infinity,
    usesUpstream,
  };
}

/** Where in a program some work stands. */
interface Place {
  /** The index of its child, or -1 for the body. */
  child: number;
  /** Whether the rule lets it outlive its child by now: it may have lost a race, or be shared with the outside. */
  isExcused(): boolean;
}

export interface Played {
  /** The rules that were broken. */
  faults: string[];
  /** How `run` has ended, if it has. */
  outcome: string | undefined;
  children: Future[];
  /** How many pieces of work began, and how many of those saw their signal abort. */
  begun: number;
  aborted: number;
  abort(): void;
}

export function play(
  { CompletableFuture, TaskGroup, createLimiter, sleep }: Library,
  program: Program,
): Played {
  const controller = new AbortController();
  const played: Played = {
    faults: [],
    outcome: undefined,
    children: [],
    begun: 0,
    aborted: 0,
    abort: () => controller.abort(new Error('abort')),
  };
  const running = new Set<Place>();
  const executors = {
    default: undefined,
    limiter: createLimiter(2),
    delay: CompletableFuture.delayedExecutor(7),
  };

  /** Without `upstream`, nothing may abort work that is made outside the child, or that is wanted there. */
  const forbidAbort = (signal: AbortSignal, isProtected: () => boolean, what: string) =>
    signal.addEventListener('abort', () => {
      if (isProtected() && !program.usesUpstream) played.faults.push(`${what} was aborted`);
    });
  const outside = [25, 90, Infinity].map((ms) =>
    CompletableFuture.supplyAsync(({ signal }) => {
      forbidAbort(signal, () => true, 'outside work');
      return sleep(ms, { signal });
    }),
  );

  function checkMayBegin(place: Place) {
    if (place.isExcused()) return;
    if (played.outcome) played.faults.push('work began after run');
    const busy = [...running, place].filter((other) => other.child >= 0 && !other.isExcused());
    if (new Set(busy.map(({ child }) => child)).size > program.concurrency) {
      played.faults.push('work ran beyond concurrency');
    }
  }

  async function work(action: Action & { does: 'work' }, at: Place, signal?: AbortSignal) {
    const place = { ...at };
    checkMayBegin(place);
    running.add(place);
    played.begun++;
    try {
      await sleep(action.ms, { signal: action.obeys ? signal : undefined });
    } catch (reason) {
      played.aborted++;
      // Work takes a moment to clean up.
      await sleep(3);
      throw reason;
    } finally {
      running.delete(place);
    }
    if (action.fails) throw new Error('failure');
    return 'worked';
  }

  function act(action: Action, place: Place, workPlace: Place, signal?: AbortSignal) {
    if (action.does === 'throw') throw new Error('thrown');
    if (action.does === 'work') return work(action, workPlace, signal);
    return action.does === 'chain' ? build(action.chain, place) : 'returned';
  }

  function buildSupplier(chain: Chain & { kind: 'supplier' }, at: Place): Future {
    let isWanted = false;
    let ownSignal: AbortSignal | undefined;
    const place = { ...at, isExcused: () => isWanted || at.isExcused() };
    const supplier = ({ signal }: { signal: AbortSignal }) => {
      ownSignal = signal;
      forbidAbort(signal, () => isWanted, 'shared work');
      checkMayBegin(place);
      return act(chain.action, place, place, signal);
    };
    const future: Future = CompletableFuture.supplyAsync(supplier, { executor: executors[chain.executor] });
    if (!chain.isShared) return future;
    // After an `await`, code no longer belongs to the child.
    void Promise.resolve().then(() => {
      if (future.isDone || ownSignal?.aborted) return;
      isWanted = true;
      future.exceptionally(String);
    });
    return future.copy();
  }

  function buildRace(chains: Chain[], place: Place): Future[] {
    const inputs: Future[] = [];
    chains.forEach((chain, index) => {
      const mayHaveLost = () => inputs[1 - index]?.isDone === true;
      inputs.push(build(chain, { ...place, isExcused: () => mayHaveLost() || place.isExcused() }));
    });
    return inputs;
  }

  function buildStage({ method, inputs, action, executor }: Chain & { kind: 'stage' }, place: Place): Future {
    const [source, ...other] = method.includes('Either')
      ? buildRace(inputs, place)
      : inputs.map((input) => build(input, place));
    const isAsync = method.endsWith('Async');
    // Any other plain stage runs whenever its input comes, and an input from outside may come after `run`.
    const mayRunLate = !isAsync && !method.endsWith('Compose') && waitsForOutside(place.child);
    const workPlace = mayRunLate ? { ...place, isExcused: () => true } : place;
    const fn = () => {
      if (isAsync) checkMayBegin(place);
      return act(action, place, workPlace);
    };
    return (source as any)[method](...other, fn, isAsync ? executors[executor] : undefined);
  }

  function waitsForOutside(child: number) {
    const text = JSON.stringify(child < 0 ? program.body : program.children[child]!.chain);
    return /"(outside|sibling|promise|nobody completes)"|"isShared":true/.test(text);
  }

  function build(chain: Chain, place: Place): Future {
    switch (chain.kind) {
      case 'supplier':
        return buildSupplier(chain, place);
      case 'completed':
        return CompletableFuture.completedFuture('completed');
      case 'nobody completes':
        return new CompletableFuture();
      case 'promise':
        return CompletableFuture.from(sleep(chain.ms));
      case 'outside':
        return outside[chain.index]!;
      case 'sibling':
        // Only an earlier one, because a later one may be queued behind this child.
        return chain.index < place.child ? played.children[chain.index]! : outside[0]!;
      case 'stage':
        return buildStage(chain, place);
      case 'allOf':
        return CompletableFuture.allOf(chain.inputs.map((input) => build(input, place)));
      case 'anyOf':
        return CompletableFuture.anyOf(buildRace(chain.inputs, place));
      case 'copy':
        return build(chain.inputs[0]!, place).copy();
      case 'diamond': {
        // The first input runs in a race and is needed besides, so losing that race does not excuse it.
        const needed = build(chain.inputs[0]!, place);
        const rival = build(chain.inputs[1]!, {
          ...place,
          isExcused: () => needed.isDone || place.isExcused(),
        });
        return CompletableFuture.allOf([CompletableFuture.anyOf([needed, rival]), needed.copy()]);
      }
      default: {
        const input = chain.inputs[0]!;
        const isOwn = input.kind !== 'outside' && input.kind !== 'sibling';
        const future = isOwn ? build(input, place) : build(input, place).copy();
        return chain.kind === 'orTimeout'
          ? future.orTimeout(chain.ms, { upstream: chain.upstream })
          : future.completeOnTimeout('fallback', chain.ms);
      }
    }
  }

  function spawn(group: Unpark.TaskGroup, { chain, ending, ms, upstream }: Child, index: number) {
    const place = { child: index, isExcused: () => false };
    const child: Future = group.spawn(() => {
      checkMayBegin(place);
      return build(chain, place);
    });
    if (ending === 'orTimeout') child.orTimeout(ms, { upstream });
    if (ending === 'completeOnTimeout') child.completeOnTimeout('fallback', ms);
    if (ending === 'cancel') void sleep(ms).then(() => child.cancel({ upstream }));
    if (ending === 'complete') void sleep(ms).then(() => child.complete('by hand'));
    played.children.push(child);
  }

  function body(group: Unpark.TaskGroup): unknown {
    program.children.forEach((child, index) => spawn(group, child, index));
    if (program.body === 'returns') return 'body';
    if (program.body === 'returns allOf') return CompletableFuture.allOf(played.children);
    if (program.body === 'awaits') return Promise.allSettled(played.children).then(() => 'awaited');
    return build(program.body, { child: -1, isExcused: () => false });
  }

  function end(outcome: string) {
    played.outcome = outcome;
    if ([...running].some((place) => !place.isExcused())) played.faults.push('work outlived run');
    if (played.children.some((child) => !child.isDone)) played.faults.push('a child outlived run');
    if (!program.usesUpstream && outside.some((future) => future.isCompletedExceptionally)) {
      played.faults.push('an outside future failed');
    }
  }

  const { concurrency, timeout } = program;
  TaskGroup.run(body, { concurrency, timeout, signal: controller.signal }).then(
    (value) => end(`gave ${JSON.stringify(value)}`),
    (error) => end(`threw ${error}`),
  );
  return played;
}
