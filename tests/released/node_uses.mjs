// Prints TypeScript that uses every export of a released package, from its declarations.
// Usage: node_uses.mjs INDEX.d.ts
//
// Each use is a function with the released signature, which passes its arguments on to today's
// package. Comparing the two classes would not do: private fields make any two differ, and the
// parameters of methods are compared loosely.

import { createRequire } from "node:module";

const ts = createRequire(new URL("../../clients/node/", import.meta.url))("typescript");

const program = ts.createProgram([process.argv[2]], { noLib: true, types: [] });
const checker = program.getTypeChecker();
const index = checker.getSymbolAtLocation(program.getSourceFile(process.argv[2]));
const texts = (nodes = []) => nodes.map((it) => it.getText()).join(", ");

function call(node, callee, self, result = node.type.getText()) {
  const generics = node.typeParameters ? `<${texts(node.typeParameters)}>` : "";
  const given = generics && `<${texts(node.typeParameters.map((it) => it.name))}>`;
  const head = `${generics}(${self ? `self: ${self}, ` : ""}${texts(node.parameters)})`;
  for (const parameters of [node.parameters, node.parameters.filter((it) => !it.questionToken)]) {
    const names = parameters.map((it) => `${it.dotDotDotToken ? "..." : ""}${it.name.getText()}`);
    console.log(`void function ${head}: ${result} { return ${callee}${given}(${names}); };`);
  }
}

function useMember(member, owner) {
  const hidden = ts.ModifierFlags.NonPublicAccessibilityModifier;
  if (member.name && ts.isPrivateIdentifier(member.name)) return;
  if (ts.getCombinedModifierFlags(member) & hidden) return;
  const isStatic = ts.getCombinedModifierFlags(member) & ts.ModifierFlags.Static;
  const path = `${isStatic ? owner : "self"}.${member.name?.getText()}`;
  if (ts.isConstructorDeclaration(member)) {
    call(member, `new ${owner}`, undefined, owner);
  } else if (ts.isMethodDeclaration(member) || ts.isMethodSignature(member)) {
    call(member, path, owner);
  } else if (ts.isPropertyDeclaration(member) || ts.isPropertySignature(member)) {
    const type = `(${member.type.getText()})${member.questionToken ? " | undefined" : ""}`;
    // An option may come to take more than it did, so then only its name must stay.
    const isOption = member.questionToken && owner.endsWith("Options");
    console.log(
      `void function (self: ${owner}): ${isOption ? "unknown" : type} { return ${path}; };`,
    );
  } else {
    throw new Error(`teach ${import.meta.filename} to use ${member.getText()}`);
  }
}

function use(node, name) {
  if (ts.isInterfaceDeclaration(node) || ts.isTypeAliasDeclaration(node)) {
    // The released shape, under its own name, is what the other uses pass and expect.
    console.log(node.getText());
    console.log(`void function (it: ${name}): now.${name} { return it; };`);
    node.members?.forEach((member) => useMember(member, `now.${name}`));
    return;
  }
  console.log(`import { ${name} } from "warmcache";`);
  console.log(`assert.notEqual(${name}, undefined);`);
  if (ts.isClassDeclaration(node)) {
    for (const base of node.heritageClauses?.flatMap((it) => it.types) ?? []) {
      console.log(`assert.ok(${name}.prototype instanceof ${base.expression.getText()});`);
    }
    node.members.forEach((member) => useMember(member, name));
  } else if (ts.isFunctionDeclaration(node)) {
    call(node, name);
  } else {
    console.log(`${name} satisfies ${(node.type ?? node.initializer).getText()};`);
  }
}

console.log(`import assert from "node:assert/strict";\nimport type * as now from "warmcache";`);
for (const exported of checker.getExportsOfModule(index)) {
  const isAlias = exported.flags & ts.SymbolFlags.Alias;
  const { declarations } = isAlias ? checker.getAliasedSymbol(exported) : exported;
  declarations.forEach((node) => use(node, exported.name));
}
