import { updateTag } from "next/cache";

async function update(tag) {
  "use server";
  updateTag(tag);
  return "updated";
}

export default function Page() {
  return <form action={update} />;
}
