// What the public declarations must keep to, so that an editor's hover is enough.
import ts from 'typescript';
import { checker, descendantsOf, type Item, type Surface } from './surface.js';

/** These return a promise without joining a line: a promise's own methods, and single trips to Redis. */
const NEVER_QUEUES = /^(then|catch|finally|try[A-Z]\w*|release|close|pauseFor|\[Symbol\.asyncDispose\])$/;

interface Documented {
  path: string;
  /** The TSDoc that a hover shows, which may be inherited. */
  doc: string;
  signatures: readonly ts.Signature[];
}

function documented(path: string, symbol: ts.Symbol): Documented {
  const doc = ts.displayPartsToString(symbol.getDocumentationComment(checker));
  return { path, doc, signatures: checker.getTypeOfSymbol(symbol).getCallSignatures() };
}

function membersOf({ name, declarations }: Item): Documented[] {
  return declarations
    .flatMap((node): readonly (ts.ClassElement | ts.TypeElement)[] =>
      ts.isClassDeclaration(node) || ts.isInterfaceDeclaration(node) ? node.members : [],
    )
    .flatMap((member) => {
      if (ts.isCallSignatureDeclaration(member)) {
        const signature = checker.getSignatureFromDeclaration(member)!;
        const doc = ts.displayPartsToString(signature.getDocumentationComment(checker));
        return { path: `${name}()`, doc, signatures: [signature] };
      }
      // The class documents its constructor, and a constant such as an error's `code` shows its value.
      if (!member.name || (ts.isPropertyDeclaration(member) && member.initializer)) return [];
      if (ts.isPrivateIdentifier(member.name)) return [];
      return documented(`${name}.${member.name.getText()}`, checker.getSymbolAtLocation(member.name)!);
    });
}

function waits({ path, signatures }: Documented): boolean {
  if (NEVER_QUEUES.test(path.replace(/^\w+\./, ''))) return false;
  return signatures.some((signature) =>
    /^(Promise|AsyncIterableIterator)$/.test(signature.getReturnType().getSymbol()?.name ?? ''),
  );
}

function isPrivate(node: ts.Node): boolean {
  if (!ts.isClassElement(node) || ts.isConstructorDeclaration(node)) return false;
  return !!(ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Private);
}

/** One line for each breach. */
export function breachesOf({ exported, supporting }: Surface): string[] {
  const items = [...exported, ...supporting];
  const all = [...exported.map(({ name, symbol }) => documented(name, symbol)), ...items.flatMap(membersOf)];
  const containing = (test: (node: ts.Node) => boolean): Item[] =>
    items.filter(({ declarations }) => declarations.flatMap(descendantsOf).some(test));
  const breaches = [
    ...all.filter(({ doc }) => !doc).map(({ path }) => `${path} has no TSDoc`),
    ...all
      .filter((each) => waits(each) && !each.doc.includes('Cancellation:'))
      .map(({ path }) => `${path} waits, but its TSDoc has no "Cancellation:" paragraph`),
    ...containing(({ kind }) => kind === ts.SyntaxKind.AnyKeyword).map(({ name }) => `${name} uses any`),
    ...containing(isPrivate).map(({ name }) => `${name} shows a private member: use #private or @internal`),
  ];
  return [...new Set(breaches)];
}
