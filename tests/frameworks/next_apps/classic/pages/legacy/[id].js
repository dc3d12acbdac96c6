import { query } from "../../origin";

export const getStaticPaths = () => ({ paths: ["/legacy/listed", "/legacy/new"], fallback: false });

export async function getStaticProps({ params }) {
  // This one is published after the build.
  if (params.id === "new" && !process.env.ORIGIN) return { notFound: true };
  return { props: { text: await query(params.id) } };
}

export default function Page({ text }) {
  return <main>{text}</main>;
}
